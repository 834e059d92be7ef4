"""Our networks really learn stereo and conditions, on a band of two tones."""

from pathlib import Path

import numpy as np
import pytest
from helpers import read_stems, write

RATE = 8000
NAMES = ("bass", "piano")
PANS = np.array([[0.96, 0.28], [0.28, -0.96]])  # by stem, and then by channel
LOWEST = np.array([220, 1200])  # Hz. The second label plays each stem an octave higher.
SMALL = [
    "--config=tones",
    "--config.data.stems=bass,piano",
    "--config.data.channels=2",
    "--config.data.length=256",
    "--config.inference.chunk=0",
    "--config.train.steps=800",
]
# As in the cascade's own config, it trains with Muon, and at higher noise levels than the U-Net.
CASCADE = [
    "--config.network.kind=cascade",
    "--config.loss.log_sigma_mean=-1.5",
    "--config.optimizer.name=muon",
    "--config.optimizer.learning_rate=1e-2",
    "--config.optimizer.clip_norm=1",
    "--config.network.cascade.windows=128,64",
    "--config.network.cascade.token_hop=64",
    "--config.network.cascade.features=32",
    "--config.network.cascade.blocks=1",
    "--config.network.cascade.attention_stages=0",
    "--config.network.cascade.waveform_features=0",
]


def write_songs():
    rng = np.random.default_rng(0)
    for number in range(48):
        label = number % 2
        cycles = rng.uniform(1, 1.2, (2, 1)) * LOWEST[:, None] * 2**label / RATE
        tones = 0.2 * np.sin(2 * np.pi * (cycles * np.arange(2048) + rng.random((2, 1))))
        for name, pan, tone in zip(NAMES, PANS, tones, strict=True):
            write(Path(f"in/{number}/{name}.wav"), np.outer(pan, tone), RATE)
        np.save(f"in/{number}/condition.npy", np.eye(2)[label])


@pytest.mark.slow
@pytest.mark.parametrize("network", [[], CASCADE], ids=["wave", "cascade"])
def test_new_stems_are_panned_as_the_data_is_and_a_label_chooses_their_octave(msdm, network):
    write_songs()
    msdm("--mode=train", *SMALL, *network, "--input=in")
    for label in 0, 1:
        flags = [f"--condition=in/{label}/condition.npy", f"--output={label}", "--seconds=1"]
        msdm("--mode=generate", "--checkpoint=runs/tones", "--preset=fast", *flags)
        stems = read_stems(Path(f"{label}/000"), NAMES)
        for stem, pan, lowest in zip(stems, PANS, LOWEST * 2**label, strict=True):
            panned = np.sum((pan @ stem) ** 2) / np.sum(stem**2)
            power = np.sum(np.abs(np.fft.rfft(stem)) ** 2, axis=0)  # with a bin for each Hz
            in_octave = power[int(0.8 * lowest) : int(1.4 * lowest)].sum() / power.sum()
            assert panned > 0.95
            assert in_octave > 0.8
