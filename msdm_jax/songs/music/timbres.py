"""How an instrument sounds, in a few numbers, and a palette of such sounds to draw a band from.

A small network that is left to choose gives every song the same average instruments. Their level
in each band is settled under so much noise that a squared error hardly teaches it.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

Stems = Float[np.ndarray, "stem time"]
Timbres = Float[np.ndarray, "stem band 2"]
Palette = Float[np.ndarray, "stem choice band 2"]

_WIDTHS = np.array([4] * 12 + [12] * 4 + [80, 81])  # in bins; these are the network's bands
_WINDOW = (np.hanning(512) / np.linalg.norm(np.hanning(512))).astype(np.float32)
_FLOOR = 1e-7
_HEARD = 0.1  # of the mixture's RMS; a quieter stem stays out of the palette

SHAPE = len(_WIDTHS), 2


def describe(stems: Stems) -> Timbres:
    """Returns each band's mean power in bels, and its mean bels, which short notes lower.

    A silent stem gives zeros, which as a cue mean unknown.
    """
    padded = np.pad(stems, ((0, 0), (0, -stems.shape[1] % len(_WINDOW))))
    spectra = np.fft.rfft(padded.reshape(len(stems), -1, len(_WINDOW)) * _WINDOW)
    power = np.add.reduceat(np.abs(spectra) ** 2, np.cumsum(_WIDTHS) - _WIDTHS, axis=-1)
    ratio = 1 + power / (_WIDTHS * _FLOOR)
    bels = np.log10(ratio.mean(axis=1)), np.log10(ratio).mean(axis=1)
    return np.stack(bels, axis=-1).astype(np.float32)


def collect(songs: Iterable[Stems], choices: int, band: Bool[np.ndarray, " stem"]) -> Palette:
    """Each choice is one song's timbres, from the songs whose line-up is nearest to `band`.

    Stems that played together leave each other room. One that a song lacks comes from another.
    """
    heard = [(describe(song), song.std(axis=1) > _HEARD * song.sum(axis=0).std()) for song in songs]
    timbres, sounding = (np.stack(part, axis=1) for part in zip(*heard, strict=True))
    for own, on in zip(timbres, sounding, strict=True):
        own[~on] = np.resize(own[on], own[~on].shape)
    nearest = np.argsort(np.sum(sounding != band[:, None], axis=0), kind="stable")
    return timbres[:, np.resize(nearest, choices)]


def draw(palette: Palette, seed: int, song: int) -> Timbres:
    return palette[:, np.random.default_rng([seed, song, 1]).integers(palette.shape[1])]
