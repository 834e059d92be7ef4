"""Finding training tracks that are copies of held-out ones, under any name, format or gain.

A sketch is an audio fingerprint: a few numbers that say how each stem's spectrum changes over time.
It has two views: one across the whole track, and one from the track's first sound, which a trimmed
or padded copy shares.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from msdm_jax.audio.arrays import fit

Sketch = Mapping[str, str]  # for each stem that sounds, int8 [view, number] in hexadecimal

_FRAMES = 16  # of a quarter of a second
_BINS = 512  # up to 2 kHz, which every codec keeps
_VIEWS = 2
_NUMBERS = 128  # in one view
_BLANK_VIEW = "00" * _NUMBERS
_SIGNS = np.random.RandomState(0).choice([-1, 1], _FRAMES * _BINS)  # the same in every NumPy
_STEADY = 0.2  # A sound that changes by less than this share, such as a test tone, is no song.
_SAME = 0.8  # the mean cosine between the stems of two copies; other songs reach about 0.4


def sketch(audio: Float[np.ndarray, "stem time"], stems: Sequence[str], rate: int) -> Sketch:
    """Returns the fingerprint of each stem that is not silent."""
    frame_size = rate // 4
    audio = fit(audio, max(frame_size, audio.shape[1]))
    last = audio.shape[1] - frame_size
    magnitude = np.abs(audio.sum(axis=0))
    first_sound = int(np.argmax(magnitude >= magnitude.max() / 10))
    across_track = np.linspace(0, last, _FRAMES, dtype=int)
    from_first_sound = np.arange(min(last, first_sound), last + 1, frame_size)[:_FRAMES]
    window = np.hanning(frame_size).astype(np.float32)
    return {
        stem: _view(row, across_track, window) + _view(row, from_first_sound, window)
        for stem, row in zip(stems, audio, strict=True)
        if row.any()
    }


def find(training: Mapping[str, Sketch], held_out: Sequence[Sketch]) -> dict[str, int]:
    """Returns each copy with its original's index. They agree in all the stems that both have."""
    if not held_out:
        return {}
    stems = sorted(set[str]().union(*held_out))
    held_out_vectors = np.array([_vectors(track, stems) for track in held_out])
    copies = {}
    for name, track in training.items():
        # The axes are held-out track, stem, view and number.
        cosines = np.einsum("tsvn,svn->tsv", held_out_vectors, _vectors(track, stems))
        shared_stems = np.maximum(1, np.count_nonzero(cosines, axis=1))
        mean_cosines = cosines.sum(axis=1) / shared_stems
        similarity = mean_cosines.max(axis=1)  # in the better view
        if similarity.max() > _SAME:
            copies[name] = int(similarity.argmax())
    return copies


def _view(
    signal: Float[np.ndarray, " time"],
    starts: Int[np.ndarray, " frame"],
    window: Float[np.ndarray, " size"],
) -> str:
    """Returns how the spectrum changes over these frames, as an int8 unit vector in hexadecimal."""
    frames = np.stack([signal[start : start + len(window)] for start in starts]) * window
    spectra = fit(np.abs(np.fft.rfft(frames)), _BINS)
    changes = spectra - spectra.mean(axis=0)
    if np.linalg.norm(changes) <= _STEADY * np.linalg.norm(spectra):
        return _BLANK_VIEW
    # Sums with random signs keep the angles between vectors.
    signed = changes.ravel() * _SIGNS[: changes.size]
    projected = signed.reshape(-1, _NUMBERS).sum(axis=0)
    quantized = np.rint(127 * projected / np.linalg.norm(projected)).astype(np.int8)
    return quantized.tobytes().hex()


def _vectors(track: Sketch, stems: Sequence[str]) -> Float[np.ndarray, "stem view number"]:
    """Decodes a sketch into unit vectors, with zeros for the stems that it lacks."""
    text = "".join(track.get(stem, _BLANK_VIEW * _VIEWS) for stem in stems)
    quantized = np.frombuffer(bytes.fromhex(text), np.int8)
    return quantized.reshape(-1, _VIEWS, _NUMBERS) / 127
