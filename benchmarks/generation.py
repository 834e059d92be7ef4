"""Does the bundled model make anything like music? Checks against songs that it never trained on.

python benchmarks/generation.py data/rendered
"""

import sys
from pathlib import Path

import librosa
import numpy as np
import scipy.signal

import msdm_jax
from msdm_jax.datasets.store import Split
from msdm_jax.evaluation import frechet

SONGS, LENGTH = 12, 262_144


def onset_agreement(drums: list[np.ndarray], others: list[np.ndarray]) -> np.ndarray:
    """[i, j]: the correlation of the onset strengths of drums i and accompaniment j."""
    strengths = [librosa.onset.onset_strength(y=audio) for audio in (*drums, *others)]
    return np.corrcoef(strengths)[: len(drums), len(drums) :]


def noise_like(mixtures: list[np.ndarray]) -> list[np.ndarray]:
    """Stationary noise with the mixtures' average spectrum."""
    hertz, density = scipy.signal.welch(np.array(mixtures), nperseg=2048)
    gain = np.sqrt(np.interp(np.fft.rfftfreq(LENGTH), hertz, density.mean(axis=0)) / 2)
    white = np.random.default_rng(0).normal(size=(len(mixtures), LENGTH))
    return list(np.fft.irfft(np.fft.rfft(white) * gain))


def in_tune(audio: np.ndarray, rate: int) -> float:
    """The share of power from 200 Hz to 2 kHz that lies within 15 cents of a semitone."""
    hertz, density = scipy.signal.welch(audio, rate, nperseg=16_384)
    band = (hertz > 200) & (hertz < 2000)
    notes = librosa.hz_to_midi(hertz[band])
    return float(np.average(np.abs(notes - notes.round()) < 0.15, weights=density[band] + 1e-20))


def sustained(audio: np.ndarray) -> float:
    """The share of power that median filtering calls harmonic rather than percussive."""
    parts = librosa.decompose.hpss(np.abs(librosa.stft(audio))[:400], kernel_size=15)
    harmonic, percussive = np.sum(np.square(parts), axis=(1, 2))
    return float(harmonic / (harmonic + percussive + 1e-20))


def main() -> None:
    model, held_out = msdm_jax.load(), Split(Path(sys.argv[1]), "validation")
    rate, row = model.sample_rate, held_out.stems.index("drums")
    takes = {track.name.rsplit(" take ")[0]: i for i, track in enumerate(held_out.tracks)}
    songs = [held_out.read(index, 0, LENGTH) for index in takes.values()]

    drums = [song[row] for song in songs if song[row].std() > 0.01]
    drums = [drums[i] for i in np.random.default_rng(0).permutation(len(drums))[:SONGS]]
    bands = [model.accompany({"drums": audio}, rate, seed) for seed, audio in enumerate(drums)]
    others = [np.sum([a for stem, a in band.items() if stem != "drums"], axis=0) for band in bands]
    agreement, own = onset_agreement(drums, others), np.eye(len(drums), dtype=bool)
    same, different = agreement[own].mean(), agreement[~own].mean()
    print(f"onset correlation: {same:.3f} with the given drums, {different:.3f} with others")

    def features(clips: list[np.ndarray]) -> np.ndarray:
        patches = np.concatenate([frechet.log_mel_patches(clip, rate) for clip in clips])
        return frechet.log_mel_statistics(patches)

    generated = [np.stack(list(model.generate(LENGTH / rate, s).values())) for s in range(SONGS)]
    for name, group in {"generated": generated, "real": songs}.items():
        pitched = [np.delete(song, row, axis=0).sum(axis=0) for song in group]
        beats = [song[row] for song in group if song[row].any()]
        print(
            f"{name}: pitched stems {np.median([in_tune(a, rate) for a in pitched]):.2f} in tune"
            f" and {np.median([sustained(a) for a in pitched]):.2f} sustained,"
            f" drums {np.median([sustained(a) for a in beats]):.2f} sustained"
        )

    real, made = ([song.sum(axis=0) for song in group] for group in (songs, generated))
    print(f"RMS: generated {np.median(np.std(made, 1)):.3f}, real {np.median(np.std(real, 1)):.3f}")
    for name, clips in {"generated": made, "noise": noise_like(real)}.items():
        distance = frechet.frechet_distance(features(real), features(clips))
        print(f"log-mel distance from {len(real)} real mixtures, {name}: {distance:.1f}")


if __name__ == "__main__":
    main()
