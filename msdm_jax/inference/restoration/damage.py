"""What restoration asks of any kind of damage, and the kind that a user describes by a function."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msdm_jax.audio.arrays import Block
from msdm_jax.diffusion.measurement import Measurement
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.families.family import Signal
from msdm_jax.inference.restoration.sampler import SAMPLER, correction

Operator = Callable[[Float[Array, " time"]], Float[Array, " time"]]
Reader = Callable[[], Iterable[Block]]  # Each call reads the recording from its start.

_SCALE_ITERATIONS = 4


class Damage(Protocol):
    """What happened to a recording. All audio here is at the recording's rate and level."""

    @property
    def noise(self) -> float:
        """The standard deviation of the noise that was added after the operator."""

    @property
    def iterations(self) -> int:
        """The steps of conjugate gradients that the operator needs."""

    @property
    def scale(self) -> float:
        """About how much louder the clean audio was than what was heard."""

    def operator(self, channel: int, start: int) -> Operator:
        """Returns the operator, as a pytree, for the window that begins at sample `start`."""

    def measured(self, heard: Signal, channel: int) -> tuple[Signal, float]:
        """Returns what the operator must give, and a DC offset to keep from the model."""

    def merge(self, heard: Signal, estimate: Signal, channel: int, start: int) -> Signal:
        """Returns the restored window, from what was heard and the model's estimate."""


class KnownDamage(Damage, Protocol):
    """Damage that can be done again, more harshly, to try the model where the answer is known."""

    @property
    def most_weight(self) -> float:
        """The largest share of the model's change that may be applied."""

    def extent(self, heard: Block) -> float:
        """Returns a number that is larger for a window that says more about the model."""

    def harsher(self, heard: Block) -> tuple[Self, Block]:
        """Returns worse damage of this kind, and what it leaves of the window."""

    def error(self, heard: Block, attempt: Block) -> float:
        """Returns the squared error of an attempt to bring back what was heard."""


@dataclasses.dataclass(frozen=True)
class CustomDamage:
    """A user's function of one whole channel. It may change with time, as a mask does."""

    forward: Callable[[Array, Array], Array]  # of a window's start and its samples
    model_share: float  # of the recording's band that the model can make
    noise: float
    scale: float
    iterations: int = 5

    @classmethod
    def of(cls, forward: Operator, heard: Block, model_share: float, noise: float) -> Self:
        """Checks the function, and finds how loud its input must be to give what was heard."""
        loudest = jnp.asarray(heard[heard.std(axis=1).argmax()])
        scale = 1.0
        for _ in range(_SCALE_ITERATIONS):
            output = _checked_output(forward, scale * loudest)
            if output.std() > 0:
                scale *= float(loudest.std() / output.std())
        windowed = functools.partial(_in_place, forward, len(loudest))
        return cls(windowed, model_share, noise, scale)

    def operator(self, channel: int, start: int) -> Operator:
        return jax.tree_util.Partial(self.forward, np.int32(start))

    def measured(self, heard: Signal, channel: int) -> tuple[Signal, float]:
        return heard, 0.0

    def merge(self, heard: Signal, estimate: Signal, channel: int, start: int) -> Signal:
        """Adds the treble that the model cannot make, and then fits the measurement once more."""
        estimate = estimate + self.scale * self._treble(heard)
        if self.noise:
            return estimate
        rms = np.float32(heard.std() + 1e-20)
        forward = jax.tree_util.Partial(_in_units, self.operator(channel, start), rms, self.scale)
        shape = 1, len(heard)
        measurement = Measurement(forward, heard / rms, shape, linear=False, iterations=1)
        x = estimate[None] / (rms * self.scale)
        move = _correction(measurement, x, SAMPLER.sigma_max)
        return estimate + rms * self.scale * np.asarray(move[0])

    def _treble(self, heard: Signal) -> Signal:
        """Returns what lies above the model's band, less the share of it that is noise."""
        spectrum = np.fft.rfft(heard)
        spectrum[: int(self.model_share * len(spectrum))] = 0
        treble = np.fft.irfft(spectrum, len(heard))
        noise_power = self.noise**2 * (1 - self.model_share)
        return treble * max(0.0, 1 - noise_power / (float(treble.var()) + 1e-30))


_correction = jax.jit(correction)


def _in_units(operator: Operator, rms: Array, scale: Array, x: Float[Array, "1 time"]) -> Array:
    return operator(rms * scale * x[0]) / rms


def _in_place(forward: Operator, frames: int, start: Array, window: Array) -> Array:
    """Applies `forward` to a recording that is silent but for this window, and cuts that out."""
    length = len(window)
    whole = jax.lax.dynamic_update_slice(jnp.zeros(frames + length), window, [start])
    output = jnp.pad(forward(whole[:frames]), (0, length))
    return jax.lax.dynamic_slice(output, [start], [length])


def _checked_output(forward: Operator, channel: Float[Array, " time"]) -> Signal:
    """Returns `forward` of a channel, and refuses any result that is not audio of its length."""
    try:
        output = np.asarray(jax.jit(forward)(channel))
    except Exception as error:  # The function is the user's own code.
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise MsdmError(f"forward: JAX cannot run it on [{len(channel)}] ({cause})") from error
    if output.shape != channel.shape or np.iscomplexobj(output):
        raise MsdmError(
            f"forward: must return real audio of [{len(channel)}], like one channel of the input,"
            f" not {output.dtype} of {list(output.shape)}"
        )
    if not np.isfinite(output).all():
        raise MsdmError("forward: it returns NaN or infinite samples")
    return output
