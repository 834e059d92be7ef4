"""The spectral network's additive head: it hears notes, and so can generate them.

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
from msdm_jax.songs.networks.semitones import KEYS, Semitones, Spectra, Tones
from msdm_jax.songs.networks.trunk import dense, taps

Bins = Float[Array, "stem frame bin"]
Pitches = Float[Array, "feature stem frame pitch"]

_DILATIONS = (1, 2, 4)
_INTERVALS = (-24, -19, -12, -1, 1, 7, 12, 19)  # neighbours, harmonics and the fifth
_QUIET = 0.04  # takes sigma's place as the scale of audio that has no noise


class NoteHead(nn.Module):
    features: int
    size: int  # of the STFT's frames, which overlap by half
    dtype: Any

    @nn.compact
    def __call__(
        self,
        spectra: Spectra,
        odds: Bins,
        context: Float[Array, "frame feature"],
        sigma: Scalar,
        kind: Kind,
        chords: Float[Array, "frame 12"] | None = None,
    ) -> tuple[Spectra, Bins]:
        """Return each stem's tones, and what to add to `odds`, its log variance over sigma^2."""
        bank = Semitones(self.size, *spectra.shape[1:])
        free = ~kind.given[:, None, None]
        noisy = spectra * free / sigma
        # What is heard without noise: the sum of the free stems, or else of the given ones.
        clean = mix(spectra * (free == kind.summed))[None] / _QUIET
        heard = jnp.concatenate([noisy, clean])
        tones = bank.analyse(heard)
        cues = jnp.stack([_evidence(power(heard) @ bank.wide.T), *_steadiness(tones)])
        expected = odds @ (bank.narrow / bank.narrow.sum(axis=1, keepdims=True)).T
        share = jnp.maximum(nn.log_softmax(expected - 50 * ~free, axis=0), -8)
        guesses = jnp.stack([jnp.maximum(expected, -10) / 5, 1 + share / 2]) * free
        common = cues[:, -1:]
        if chords is not None:  # as each pitch sees it, so that one key teaches all twelve
            around = (KEYS + np.arange(12)[:, None]) % 12
            common = jnp.concatenate([common, 2 * jnp.moveaxis(chords[:, around], 1, 0)[:, None]])
        outputs = self._network(jnp.concatenate([cues[:, :-1], guesses]), common, context)
        link, noisy_gain, trust, clean_gain, peak, floor, slope = outputs

        both = jnp.stack(jnp.broadcast_arrays(tones[:-1], tones[-1:]))
        (own, common), count = _hold(both, nn.sigmoid(link + 1))
        noisy_gain += (1 + trust) * _evidence(count * power(own)) + jnp.minimum(expected, 0) - 2
        held = nn.sigmoid(noisy_gain) * sigma * own
        held += nn.sigmoid(clean_gain + share - 3) * kind.summed * _QUIET * common
        mean = bank.synthesise(1.2 * free * held)
        explained = _evidence(power(noisy)) - _evidence(power(noisy - mean / sigma))
        return mean, peak @ bank.narrow + floor @ bank.wide - (1 + slope @ bank.wide) * explained

    @nn.nowrap
    def _network(
        self, own: Pitches, common: Pitches, context: Float[Array, "frame feature"]
    ) -> Pitches:
        """Every stem and pitch shares the weights, so that one note teaches them all."""
        (_, stems, frames, pitches), width, few = own.shape, self.features, self.features // 4
        x = self._dense(own, width, "input") + self._dense(common / 2, width, "common")
        x += 4 * self.param("position", nn.zeros, (width, stems, 1, pitches))
        for index, dilation in enumerate(_DILATIONS):
            bias = nn.Dense(width * stems, kernel_init=nn.zeros, name=f"context{index}")(context)
            taps = jnp.concatenate([shift(x, dilation, 2), x, shift(x, -dilation, 2)])
            h = self._dense(taps, width, f"along{index}") + bias.T.reshape(width, stems, frames, 1)
            h = nn.hard_swish(h)
            intervals = self.param(f"intervals{index}", _harmonic_start, (few, 1, 2 * pitches))
            related = h[:few].reshape(few, -1, pitches) @ _toeplitz(intervals[:, 0])
            band = jnp.broadcast_to(mix(jnp.moveaxis(h[-few:], 1, 0))[:, None] / 2, h[:few].shape)
            h = jnp.concatenate([h, related.reshape(band.shape), band])
            x += self._dense(h, width, f"mix{index}") / 2
        return 2 * self._dense(x, 7, "output", zero=True)

    @nn.nowrap
    def _dense(self, x: Pitches, features: int, name: str, zero: bool = False) -> Pitches:
        """Features come first, so that even a few of them make a fast product."""
        start = nn.zeros if zero else nn.initializers.lecun_normal(in_axis=1, out_axis=0)
        kernel = self.param(name, start, (features, len(x)))
        return matmul(kernel, x.reshape(len(x), -1), self.dtype).reshape(-1, *x.shape[1:])


class JointNoteHead(NoteHead):
    """One stream of pitches for all the stems, which costs a third of a stream for each."""

    @nn.nowrap
    def _network(
        self, own: Pitches, common: Pitches, context: Float[Array, "frame feature"]
    ) -> Pitches:
        (_, stems, frames, pitches), width, dtype = own.shape, self.features, self.dtype
        inputs = jnp.concatenate([own.reshape(-1, frames, pitches), common[:, 0] / 2])
        x = dense(jnp.moveaxis(inputs, 0, -1), width, dtype, "input")
        x += 4 * self.param("position", nn.zeros, (pitches, width))
        for index, dilation in enumerate(_DILATIONS):
            bias = dense(context, width, dtype, f"context{index}", zero=True)[:, None]
            h = dense(taps(x, dilation, axis=0), width, dtype, f"along{index}", bias=False)
            h = nn.hard_swish(h + bias)
            groups = zip(jnp.array_split(h, len(_INTERVALS), axis=-1), _INTERVALS, strict=True)
            h = jnp.concatenate([h, *(shift(group, by, 1) for group, by in groups)], axis=-1)
            x += dense(h, width, dtype, f"mix{index}", bias=False) / 2
        outputs = dense(x, 7 * stems, dtype, "output", zero=True)
        return 2 * jnp.moveaxis(outputs, -1, 0).reshape(7, stems, frames, pitches)


def _harmonic_start(key: Array, shape: tuple[int, ...]) -> Array:
    """Random weights for a pitch's neighbours and the intervals of its first harmonics."""
    offsets = np.abs(np.arange(shape[-1]) - shape[-1] // 2)
    return jax.random.normal(key, shape) / 3 * np.isin(offsets, (1, 2, 7, 12, 19, 24, 28))


def _toeplitz(rows: Float[Array, "feature 2*pitch"]) -> Float[Array, "feature pitch pitch"]:
    """Matrices whose entry (i, j) is rows[pitch + j - i]."""
    count = rows.shape[1] // 2
    repeated = jnp.tile(rows, count + 1)[:, count : count + count * (2 * count - 1)]
    return repeated.reshape(len(rows), count, -1)[..., :count]


def _steadiness(tones: Tones) -> list[Array]:
    """The evidence for a tone now, for a change in it, and for its lasting 4, 8 or 16 frames."""
    cues = [_evidence(power(tones)), _evidence(power(tones - shift(tones, 1, 1)) / 2)]
    total = tones + shift(tones, 1, 1)
    for count in (4, 8, 16):
        total += shift(total, count // 2, 1)
        past = _evidence(power(total) / count)
        cues += [shift(past, -lead, 1) for lead in ((0, count - 1) if count < 16 else (8,))]
    return cues


def _hold(
    tones: Complex[Array, "signal stem frame pitch"], links: Float[Array, "stem frame pitch"]
) -> tuple[Complex[Array, "signal stem frame pitch"], Float[Array, "stem frame pitch"]]:
    """Average over linked frames, and count them. links[t], from 0 to 1, ties t to t - 1."""

    def carry(total: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        total = frame[0] + frame[1] * total
        return total, total

    terms = jnp.concatenate([tones.real, tones.imag, jnp.ones_like(links)[None]])
    terms, links = jnp.moveaxis(terms, 2, 0), jnp.moveaxis(links, 1, 0)
    start = jnp.zeros_like(terms[0])
    _, past = jax.lax.scan(carry, start, (terms, links))
    _, future = jax.lax.scan(carry, start, (terms, shift(links, -1, 0)), reverse=True)
    totals = jnp.moveaxis(past + future - terms, 0, 2)
    return jax.lax.complex(*jnp.split(totals[:-1] / totals[-1], 2)), totals[-1]


def _evidence(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Near linear in power around the noise's, as a log likelihood is."""
    return jnp.log1p(ratio / 4)
