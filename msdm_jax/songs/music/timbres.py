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

_BAND_WIDTHS = np.array([4] * 12 + [12] * 4 + [80, 81])  # in bins; these are the network's bands
_WINDOW = (np.hanning(512) / np.linalg.norm(np.hanning(512))).astype(np.float32)
_FLOOR = 1e-7
_AUDIBLE = 0.1  # of the mixture's RMS; a quieter stem stays out of the palette

SHAPE = len(_BAND_WIDTHS), 2


def describe(stems: Stems) -> Timbres:
    """Returns two numbers for each band: the log of its mean power, and the mean of its log power.

    Both are in bels, and short notes lower the second. A silent stem gives zeros, which as a cue
    mean unknown.
    """
    size = len(_WINDOW)
    padded = np.pad(stems, ((0, 0), (0, -stems.shape[1] % size)))
    frames = padded.reshape(len(stems), -1, size)
    spectra = np.fft.rfft(frames * _WINDOW)
    band_starts = np.cumsum(_BAND_WIDTHS) - _BAND_WIDTHS
    power = np.add.reduceat(np.abs(spectra) ** 2, band_starts, axis=-1)
    ratio = 1 + power / (_BAND_WIDTHS * _FLOOR)
    log_of_mean = np.log10(ratio.mean(axis=1))
    mean_of_log = np.log10(ratio).mean(axis=1)
    return np.stack([log_of_mean, mean_of_log], axis=-1).astype(np.float32)


def collect(songs: Iterable[Stems], choices: int, band: Bool[np.ndarray, " stem"]) -> Palette:
    """Returns a palette of the timbres of those songs whose line-up is nearest to `band`.

    Each choice is one song's timbres, since stems that played together leave each other room. A
    stem that a song lacks comes from another song.
    """
    timbres_by_song = []
    audible_by_song = []
    for song in songs:
        timbres_by_song.append(describe(song))
        mixture_rms = song.sum(axis=0).std()
        audible_by_song.append(song.std(axis=1) > _AUDIBLE * mixture_rms)
    timbres = np.stack(timbres_by_song, axis=1)
    audible = np.stack(audible_by_song, axis=1)

    for stem_timbres, present in zip(timbres, audible, strict=True):
        stem_timbres[~present] = np.resize(stem_timbres[present], stem_timbres[~present].shape)

    mismatches = np.sum(audible != band[:, None], axis=0)
    nearest = np.argsort(mismatches, kind="stable")
    return timbres[:, np.resize(nearest, choices)]


def draw(palette: Palette, seed: int, song: int) -> Timbres:
    """Returns one of the palette's choices, which the seed and the song's number decide."""
    rng = np.random.default_rng([seed, song, 1])
    return palette[:, rng.integers(palette.shape[1])]
