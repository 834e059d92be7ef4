"""The tasks that samplers are compared on: what each shows of a clip, and what it asks for."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from msdm_jax.diffusion.measurement import Measurement, Observed
from msdm_jax.diffusion.observation import Scalar, Stems, mix
from msdm_jax.inference.batches import Chunk, observe, observe_mask

Rng = np.random.Generator
Forward = Callable[[Stems], Array]

_NOISE = 0.1  # of a noisy mixture, over its RMS
_BAND = 0.25  # the share of the spectrum that is kept
_CEILING = 1.0  # of a clipped mixture, over its RMS


class Hidden(NamedTuple):
    """The part of a clip that a sampler must find."""

    rows: Bool[np.ndarray, " stem"]
    span: slice = slice(None)

    @property
    def heard(self) -> Bool[np.ndarray, " stem"]:
        """The stems whose level a user would know: all, unless some are hidden throughout."""
        whole = self.span == slice(None) and not self.rows.all()
        return ~self.rows if whole else np.ones_like(self.rows)

    def known(self, clip: Chunk) -> Bool[np.ndarray, "stem time"]:
        known = np.ones(clip.shape, bool)
        known[self.rows, self.span] = False
        return known


class Task(NamedTuple):
    presets: Literal["separate", "accompany"]  # the task whose presets it is run with
    hide: Callable[[Rng, Chunk], Hidden]
    observe: Callable[[Rng, Chunk, Hidden], Observed]
    restores: bool = False  # it is scored on the mixture, and not on the stems
    phaseless: bool = False  # in audio, the phase of what is hidden is all but free


def measuring(forward: Forward, noise: float = 0.0, **traits: bool) -> Task:
    """Returns the task of finding the stems from `forward` of them, with this much white noise."""
    return Task("separate", _everything, functools.partial(_measured, forward, noise), **traits)


def sounding(clip: Chunk) -> np.ndarray:
    return np.flatnonzero(clip.std(axis=1) > 0.01 * clip.std())


def level(stems: np.ndarray) -> float:
    """The RMS of their sum."""
    return float(np.sqrt(np.mean(stems.sum(axis=0) ** 2)))


def _everything(rng: Rng, clip: Chunk) -> Hidden:
    return Hidden(np.ones(len(clip), bool))


def _some_stems(rng: Rng, clip: Chunk) -> Hidden:
    """Of the stems that sound, at least one is given and at least one is hidden."""
    rows, heard = np.ones(len(clip), bool), sounding(clip)
    rows[rng.permutation(heard)[: rng.integers(1, len(heard))]] = False
    return Hidden(rows)


def _gap(rng: Rng, clip: Chunk) -> Hidden:
    quarter = clip.shape[1] // 4
    return _some_stems(rng, clip)._replace(span=slice(quarter, -quarter))


def _ending(rng: Rng, clip: Chunk) -> Hidden:
    return _everything(rng, clip)._replace(span=slice(clip.shape[1] // 2, None))


def _mixture(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return observe(np.zeros_like(clip), [False] * len(clip), clip.sum(axis=0))


def _given(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return observe(clip * ~hidden.rows[:, None], list(~hidden.rows))


def _masked(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return observe_mask(clip, hidden.known(clip))


def _noisy(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return _measured(mix, _NOISE * level(clip), rng, clip, hidden)


def _overdriven(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    forward = jax.tree_util.Partial(_clipped, np.float32(_CEILING * level(clip)))
    return _measured(forward, 0, rng, clip, hidden)


def _measured(forward: Forward, noise: float, rng: Rng, clip: Chunk, _: Hidden) -> Observed:
    y = np.asarray(forward(jnp.asarray(clip)))
    for part in (1, 1j) if np.iscomplexobj(y) else (1,):
        y = y + part * rng.normal(0, noise, y.shape)
    return Measurement(forward, y, clip.shape, noise)


def _panned(x: Stems) -> Float[Array, "2 time"]:
    """The stems stand evenly from left to right, at constant power."""
    angles = (np.arange(len(x))[:, None] + 0.5) / len(x) * np.pi / 2
    return jnp.stack([mix(jnp.asarray(gains(angles), x.dtype) * x) for gains in (np.cos, np.sin)])


def _low_passed(x: Stems) -> Float[Array, " time"]:
    spectrum = jnp.fft.rfft(mix(x))
    return jnp.fft.irfft(spectrum * (np.arange(len(spectrum)) < _BAND * len(spectrum)), x.shape[1])


def _clipped(ceiling: Scalar, x: Stems) -> Float[Array, " time"]:
    return jnp.clip(mix(x), -ceiling, ceiling)


TASKS = {
    "separate": Task("separate", _everything, _mixture),
    "accompany": Task("accompany", _some_stems, _given, phaseless=True),
    "gap": Task("accompany", _gap, _masked, phaseless=True),
    "continuation": Task("accompany", _ending, _masked, phaseless=True),
    "noisy": Task("separate", _everything, _noisy),
    "stereo": measuring(_panned),
    "bandwidth": measuring(_low_passed, restores=True, phaseless=True),
    "declipping": Task("separate", _everything, _overdriven, restores=True),
}
