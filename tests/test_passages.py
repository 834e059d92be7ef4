"""Finding the quiet and the loud passages of a chunk."""

import numpy as np
import pytest

from msdm_jax.audio.arrays import fit
from msdm_jax.songs.loudness import passages

RATE = 8_000
NOISE = np.random.default_rng(0).normal(size=12 * RATE).astype(np.float32)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("loud_seconds", [0.05, 0.3, 4, 11])
def test_a_step_in_loudness_is_evened_out_even_near_an_end(loud_seconds, direction):
    loud = (np.arange(len(NOISE)) < loud_seconds * RATE)[::direction]
    mixture = NOISE * np.where(loud, 1, 0.05).astype(np.float32)
    parts = passages(mixture, RATE, 0.1)
    for part in parts:
        normalized = part.apply(mixture[None])[0]
        was_loud = loud[part.kept]
        most = was_loud if was_loud.mean() > 0.5 else ~was_loud
        assert 0.05 < normalized[most].std() < 0.2
        if (~most).sum() > RATE // 25:
            assert 0.02 < normalized[~most].std() < 0.2
    whole = sum(part.undo(fit(part.apply(mixture[None]), len(NOISE))) for part in parts)
    np.testing.assert_allclose(whole[0], mixture, atol=1e-5)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_loud_passages_soft_attack_does_not_turn_down_the_quiet_one(direction):
    levels = np.repeat(np.float32([0.005, 0.12, 1]), [4 * RATE, 64, 8 * RATE - 64])[::direction]
    mixture = NOISE * levels
    _, quiet = passages(mixture, RATE, 0.1)
    normalized = quiet.apply(mixture[None])[0]
    assert normalized[levels[quiet.kept] < 0.01].std() == pytest.approx(0.1, rel=0.1)


def test_steady_music_is_one_passage_with_one_gain():
    notes = NOISE * np.exp(-8 * (np.arange(len(NOISE)) / RATE % 0.5)).astype(np.float32)
    (only,) = passages(notes, RATE, 0.1)
    assert only.kept.all()
    assert np.ptp(only.gains) == 0
