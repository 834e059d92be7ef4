"""The tasks that samplers are compared on: what each shows of a clip, and what it asks for."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from msdm_jax.diffusion.measurement import Measurement, Observed
from msdm_jax.diffusion.observation import Scalar, Stems, mix, observe, observe_mask
from msdm_jax.inference.batches import Chunk
from msdm_jax.networks import fft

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
        if self.span == slice(None) and not self.rows.all():
            return ~self.rows
        return np.ones_like(self.rows)

    def known(self, clip: Chunk) -> Bool[np.ndarray, "stem time"]:
        """Returns which samples of the clip are not hidden."""
        known = np.ones(clip.shape, bool)
        known[self.rows, self.span] = False
        return known


class Task(NamedTuple):
    """An inverse problem: what is hidden of a clip, and how the clip is observed."""

    presets: Literal["separate", "accompany"]  # the task whose presets it is run with
    hide: Callable[[Rng, Chunk], Hidden]
    observe: Callable[[Rng, Chunk, Hidden], Observed]
    restores: bool = False  # it is scored on the mixture, and not on the stems
    phaseless: bool = False  # in audio, the phase of what is hidden is all but free


def measuring(forward: Forward, noise: float = 0.0, **traits: bool) -> Task:
    """Returns the task of finding the stems from `forward` of them, with this much white noise."""
    measure = functools.partial(_measure, forward, noise)
    return Task("separate", _hide_everything, measure, **traits)


def sounding(clip: Chunk) -> np.ndarray:
    """Returns the indices of the stems that are within 40 dB of the clip's RMS."""
    return np.flatnonzero(clip.std(axis=1) > 0.01 * clip.std())


def mixture_rms(stems: np.ndarray) -> float:
    """Returns the RMS of the stems' sum."""
    return float(np.sqrt(np.mean(stems.sum(axis=0) ** 2)))


def _hide_everything(rng: Rng, clip: Chunk) -> Hidden:
    return Hidden(np.ones(len(clip), bool))


def _hide_some_stems(rng: Rng, clip: Chunk) -> Hidden:
    """Hides random stems. Of those that sound, at least one is given and one is hidden."""
    shuffled = rng.permutation(sounding(clip))
    given = shuffled[: rng.integers(1, len(shuffled))]
    rows = np.ones(len(clip), bool)
    rows[given] = False
    return Hidden(rows)


def _hide_gap(rng: Rng, clip: Chunk) -> Hidden:
    """Hides the middle half of some stems."""
    quarter = clip.shape[1] // 4
    return _hide_some_stems(rng, clip)._replace(span=slice(quarter, -quarter))


def _hide_ending(rng: Rng, clip: Chunk) -> Hidden:
    """Hides the second half of every stem."""
    return _hide_everything(rng, clip)._replace(span=slice(clip.shape[1] // 2, None))


def _observe_mixture(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return observe(np.zeros_like(clip), [False] * len(clip), clip.sum(axis=0))


def _observe_given_stems(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return observe(clip * ~hidden.rows[:, None], list(~hidden.rows))


def _observe_mask(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return observe_mask(clip, hidden.known(clip))


def _observe_noisy_mixture(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    return _measure(mix, _NOISE * mixture_rms(clip), rng, clip, hidden)


def _observe_clipped_mixture(rng: Rng, clip: Chunk, hidden: Hidden) -> Observed:
    forward = jax.tree_util.Partial(_clipped, np.float32(_CEILING * mixture_rms(clip)))
    return _measure(forward, 0, rng, clip, hidden)


def _measure(forward: Forward, noise: float, rng: Rng, clip: Chunk, _: Hidden) -> Observed:
    """Observes `forward` of the clip, with white noise in its real and any imaginary part."""
    clean = np.asarray(forward(jnp.asarray(clip)))
    y = clean + rng.normal(0, noise, clean.shape)
    if np.iscomplexobj(clean):
        y = y + 1j * rng.normal(0, noise, clean.shape)
    return Measurement(forward, y, clip.shape, noise)


def _panned(x: Stems) -> Float[Array, "2 time"]:
    """Mixes to stereo, with the stems spread evenly from left to right at constant power."""
    angles = (np.arange(len(x))[:, None] + 0.5) / len(x) * np.pi / 2
    left = mix(jnp.asarray(np.cos(angles), x.dtype) * x)
    right = mix(jnp.asarray(np.sin(angles), x.dtype) * x)
    return jnp.stack([left, right])


def _low_passed(x: Stems) -> Float[Array, " time"]:
    """Keeps the lowest bins of the mixture's spectrum."""
    length = x.shape[1]
    periods = 1 + length % 2  # `fft.irfft` gives even lengths, and two periods have the same bins.
    spectrum = fft.rfft(jnp.tile(mix(x), periods))
    passband = np.arange(len(spectrum)) // periods < _BAND * (length // 2 + 1)
    return fft.irfft(spectrum * passband)[:length]


def _clipped(ceiling: Scalar, x: Stems) -> Float[Array, " time"]:
    return jnp.clip(mix(x), -ceiling, ceiling)


TASKS = {
    "separate": Task("separate", _hide_everything, _observe_mixture),
    "accompany": Task("accompany", _hide_some_stems, _observe_given_stems, phaseless=True),
    "gap": Task("accompany", _hide_gap, _observe_mask, phaseless=True),
    "continuation": Task("accompany", _hide_ending, _observe_mask, phaseless=True),
    "noisy": Task("separate", _hide_everything, _observe_noisy_mixture),
    "stereo": measuring(_panned),
    "bandwidth": measuring(_low_passed, restores=True, phaseless=True),
    "declipping": Task("separate", _hide_everything, _observe_clipped_mixture, restores=True),
}
