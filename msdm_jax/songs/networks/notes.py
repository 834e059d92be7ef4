"""The spectral network's additive head: it detects notes, and so can generate them.

A Wiener gain keeps each bin's noisy phase, so gains alone make a texture without steady tones.
This head follows one sinusoid for each semitone, and averages it for as long as the note lasts.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from msdm_jax.diffusion.observation import Kind, Scalar, mix
from msdm_jax.networks.convolution import matmul
from msdm_jax.networks.stft import power, shift
from msdm_jax.songs.networks.neighbours import taps
from msdm_jax.songs.networks.semitones import KEYS, Semitones, Spectra, Tones
from msdm_jax.songs.networks.trunk import dense

Bins = Float[Array, "stem frame bin"]
Pitches = Float[Array, "feature stem frame pitch"]

_DILATIONS = (1, 2, 4)
_INTERVALS = (-24, -19, -12, -1, 1, 7, 12, 19)  # neighbours, harmonics and the fifth
_OUTPUTS = 7  # of a head's network, for each stem, frame and pitch
_QUIET = 0.04  # takes sigma's place as the scale of audio that has no noise


class NoteHead(nn.Module):
    """Finds steady tones, with a stream of pitches for each stem."""

    features: int
    size: int  # of the STFT's frames, which overlap by half
    dtype: Any

    @nn.compact
    def __call__(
        self,
        spectra: Spectra,
        log_snr: Bins,
        context: Float[Array, "frame feature"],
        sigma: Scalar,
        kind: Kind,
        chords: Float[Array, "frame 12"] | None = None,
    ) -> tuple[Spectra, Bins]:
        """Returns each stem's tones, and what to add to `log_snr`.

        `log_snr` is the log of each bin's predicted variance over sigma^2.
        """
        bank = Semitones(self.size, *spectra.shape[1:])
        free = ~kind.given[:, None, None]
        noisy = spectra * free / sigma
        # The signal without noise is the sum of the free stems, or else that of the given ones.
        clean = mix(spectra * (free == kind.summed))[None] / _QUIET
        signals = jnp.concatenate([noisy, clean])

        tones = bank.analyse(signals)
        evidence = jnp.stack([_evidence(power(signals) @ bank.wide.T), *_steadiness(tones)])
        expected = log_snr @ (bank.narrow / bank.narrow.sum(axis=1, keepdims=True)).T
        log_share = jnp.maximum(nn.log_softmax(expected - 50 * ~free, axis=0), -8)
        guesses = jnp.stack([jnp.maximum(expected, -10) / 5, 1 + log_share / 2]) * free
        common = evidence[:, -1:]
        if chords is not None:
            # Each pitch gets the chord relative to itself, so that one key teaches all twelve.
            pitch_classes = (KEYS + np.arange(12)[:, None]) % 12
            relative_chords = 2 * jnp.moveaxis(chords[:, pitch_classes], 1, 0)[:, None]
            common = jnp.concatenate([common, relative_chords])
        per_stem = jnp.concatenate([evidence[:, :-1], guesses])
        outputs = self._network(per_stem, common, context)
        link, noisy_gain, trust, clean_gain, peak, floor, slope = outputs

        both = jnp.stack(jnp.broadcast_arrays(tones[:-1], tones[-1:]))
        (noisy_tones, clean_tones), count = _hold(both, nn.sigmoid(link + 1))
        trusted = (1 + trust) * _evidence(count * power(noisy_tones))
        noisy_gain += trusted + jnp.minimum(expected, 0) - 2
        held = nn.sigmoid(noisy_gain) * sigma * noisy_tones
        held += nn.sigmoid(clean_gain + log_share - 3) * kind.summed * _QUIET * clean_tones
        mean = bank.synthesise(1.2 * free * held)

        explained = _evidence(power(noisy)) - _evidence(power(noisy - mean / sigma))
        change = peak @ bank.narrow + floor @ bank.wide - (1 + slope @ bank.wide) * explained
        return mean, change

    @nn.nowrap
    def _network(
        self, per_stem: Pitches, common: Pitches, context: Float[Array, "frame feature"]
    ) -> Pitches:
        """Every stem and pitch shares the weights, so that one note teaches them all."""
        _, stems, frames, pitches = per_stem.shape
        width = self.features
        quarter = width // 4
        x = self._dense(per_stem, width, "input") + self._dense(common / 2, width, "common")
        x += 4 * self.param("position", nn.zeros, (width, stems, 1, pitches))
        for index, dilation in enumerate(_DILATIONS):
            bias = nn.Dense(width * stems, kernel_init=nn.zeros, name=f"context{index}")(context)
            neighbours = jnp.concatenate([shift(x, dilation, 2), x, shift(x, -dilation, 2)])
            h = self._dense(neighbours, width, f"along{index}")
            h = nn.hard_swish(h + bias.T.reshape(width, stems, frames, 1))
            intervals = self.param(f"intervals{index}", _harmonic_init, (quarter, 1, 2 * pitches))
            related = h[:quarter].reshape(quarter, -1, pitches) @ _toeplitz(intervals[:, 0])
            all_stems = mix(jnp.moveaxis(h[-quarter:], 1, 0))[:, None] / 2
            all_stems = jnp.broadcast_to(all_stems, h[:quarter].shape)
            h = jnp.concatenate([h, related.reshape(all_stems.shape), all_stems])
            x += self._dense(h, width, f"mix{index}") / 2
        return 2 * self._dense(x, _OUTPUTS, "output", zero=True)

    @nn.nowrap
    def _dense(self, x: Pitches, features: int, name: str, zero: bool = False) -> Pitches:
        """Features come first, so that even a few of them make a fast product."""
        initializer = nn.zeros if zero else nn.initializers.lecun_normal(in_axis=1, out_axis=0)
        kernel = self.param(name, initializer, (features, len(x)))
        return matmul(kernel, x.reshape(len(x), -1), self.dtype).reshape(-1, *x.shape[1:])


class JointNoteHead(NoteHead):
    """Uses one stream of pitches for all the stems, at a third of the cost of a stream for each."""

    @nn.nowrap
    def _network(
        self, per_stem: Pitches, common: Pitches, context: Float[Array, "frame feature"]
    ) -> Pitches:
        _, stems, frames, pitches = per_stem.shape
        width = self.features
        dtype = self.dtype
        inputs = jnp.concatenate([per_stem.reshape(-1, frames, pitches), common[:, 0] / 2])
        x = dense(jnp.moveaxis(inputs, 0, -1), width, dtype, "input")
        x += 4 * self.param("position", nn.zeros, (pitches, width))
        for index, dilation in enumerate(_DILATIONS):
            bias = dense(context, width, dtype, f"context{index}", zero=True)[:, None]
            h = dense(taps(x, dilation, axis=0), width, dtype, f"along{index}", bias=False)
            h = nn.hard_swish(h + bias)
            groups = jnp.array_split(h, len(_INTERVALS), axis=-1)
            related = [shift(group, by, 1) for group, by in zip(groups, _INTERVALS, strict=True)]
            h = jnp.concatenate([h, *related], axis=-1)
            x += dense(h, width, dtype, f"mix{index}", bias=False) / 2
        outputs = dense(x, _OUTPUTS * stems, dtype, "output", zero=True)
        return 2 * jnp.moveaxis(outputs, -1, 0).reshape(_OUTPUTS, stems, frames, pitches)


def _harmonic_init(key: Array, shape: tuple[int, ...]) -> Array:
    """Returns random weights for a pitch's neighbours and the intervals of its first harmonics."""
    offsets = np.abs(np.arange(shape[-1]) - shape[-1] // 2)
    return jax.random.normal(key, shape) / 3 * np.isin(offsets, (1, 2, 7, 12, 19, 24, 28))


def _toeplitz(rows: Float[Array, "feature 2*pitch"]) -> Float[Array, "feature pitch pitch"]:
    """Returns matrices whose entry (i, j) is rows[pitch + j - i]."""
    count = rows.shape[1] // 2
    repeated = jnp.tile(rows, count + 1)[:, count : count + count * (2 * count - 1)]
    return repeated.reshape(len(rows), count, -1)[..., :count]


def _steadiness(tones: Tones) -> list[Array]:
    """Returns the evidence for a tone now, for its change, and for 4, 8 or 16 frames of it."""
    now = _evidence(power(tones))
    change = _evidence(power(tones - shift(tones, 1, 1)) / 2)
    features = [now, change]
    total = tones + shift(tones, 1, 1)
    for count in (4, 8, 16):
        total += shift(total, count // 2, 1)
        past = _evidence(power(total) / count)
        leads = (0, count - 1) if count < 16 else (8,)  # a window behind and one ahead, or centred
        features += [shift(past, -lead, 1) for lead in leads]
    return features


def _hold(
    tones: Complex[Array, "signal stem frame pitch"], links: Float[Array, "stem frame pitch"]
) -> tuple[Complex[Array, "signal stem frame pitch"], Float[Array, "stem frame pitch"]]:
    """Returns the mean over linked frames, and their count. links[t] in [0, 1] ties t to t - 1."""

    def carry(total: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        term, link = frame
        total = term + link * total
        return total, total

    terms = jnp.concatenate([tones.real, tones.imag, jnp.ones_like(links)[None]])
    terms = jnp.moveaxis(terms, 2, 0)
    links = jnp.moveaxis(links, 1, 0)
    start = jnp.zeros_like(terms[0])
    _, past = jax.lax.scan(carry, start, (terms, links))
    _, future = jax.lax.scan(carry, start, (terms, shift(links, -1, 0)), reverse=True)
    totals = jnp.moveaxis(past + future - terms, 0, 2)
    real, imaginary = jnp.split(totals[:-1] / totals[-1], 2)
    return jax.lax.complex(real, imaginary), totals[-1]


def _evidence(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Compresses a ratio of powers. Like a log likelihood, it is nearly linear at the noise's."""
    return jnp.log1p(ratio / 4)
