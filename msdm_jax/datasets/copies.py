"""Finding the training tracks that are held-out ones again, under any name, format or gain.

A sketch says how each stem's spectrum changes over time, in few numbers. Two views are taken: one
across the whole track, and one from its first sound, which a trimmed or padded copy shares.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from msdm_jax.audio.decode import fit

Sketch = Mapping[str, str]  # for each stem that sounds, int8 [view, number] in hexadecimal

_FRAMES = 16  # of a quarter of a second
_BINS = 512  # up to 2 kHz, which every codec keeps
_NUMBERS = 128
_SIGNS = np.random.RandomState(0).choice([-1, 1], _FRAMES * _BINS)  # the same in every NumPy
_STEADY = 0.2  # A sound that changes by less than this share, such as a test tone, is no song.
_SAME = 0.8  # the mean cosine between the stems of two copies; other songs reach about 0.4


def sketch(audio: Float[np.ndarray, "stem time"], stems: Sequence[str], rate: int) -> Sketch:
    size = rate // 4
    audio = fit(audio, max(size, audio.shape[1]))
    last, loudness = audio.shape[1] - size, np.abs(audio.sum(axis=0))
    first = min(last, int(np.argmax(loudness >= loudness.max() / 10)))
    views = np.linspace(0, last, _FRAMES, dtype=int), np.arange(first, last + 1, size)[:_FRAMES]
    window = np.hanning(size).astype(np.float32)

    def view(row: np.ndarray, starts: np.ndarray) -> str:
        frames = np.stack([row[start : start + size] for start in starts]) * window
        spectra = fit(np.abs(np.fft.rfft(frames)), _BINS)
        changes = spectra - spectra.mean(axis=0)
        if np.linalg.norm(changes) <= _STEADY * np.linalg.norm(spectra):
            return "00" * _NUMBERS
        # Sums with random signs keep the angles between vectors.
        folded = (changes.ravel() * _SIGNS[: changes.size]).reshape(-1, _NUMBERS).sum(axis=0)
        return np.rint(127 * folded / np.linalg.norm(folded)).astype(np.int8).tobytes().hex()

    rows = zip(stems, audio, strict=True)
    return {stem: "".join(view(row, at) for at in views) for stem, row in rows if row.any()}


def find(training: Mapping[str, Sketch], held_out: Mapping[str, Sketch]) -> dict[str, str]:
    """Returns each copy with its original. They agree in all the stems that both have."""
    stems = sorted({stem for own in held_out.values() for stem in own})

    def dense(own: Sketch) -> Float[np.ndarray, "stem view number"]:
        text = "".join(own.get(stem, "00" * 2 * _NUMBERS) for stem in stems)
        return np.frombuffer(bytes.fromhex(text), np.int8).reshape(-1, 2, _NUMBERS) / 127

    names, held = list(held_out), np.array([dense(own) for own in held_out.values()])
    copies = {}
    for name, own in training.items() if held_out else ():
        cosines = np.einsum("tsvn,svn->tsv", held, dense(own))
        likeness = (cosines.sum(axis=1) / np.maximum(1, np.count_nonzero(cosines, axis=1))).max(1)
        if likeness.max() > _SAME:
            copies[name] = names[likeness.argmax()]
    return copies
