"""Coherence, on stems that are made to agree in one way, in both, or in neither."""

import numpy as np
import pytest

from msdm_jax.evaluation import coherence

RATE, STEMS = 8000, ("guitar", "piano")


def part(rhythm, key, octave):
    """Two seconds of one decaying note, struck at the times that the seed `rhythm` gives."""
    time = np.arange(2 * RATE) / RATE
    strikes = np.r_[0, np.sort(np.random.default_rng(rhythm).uniform(0, 2, 6))]
    since = time - strikes[np.searchsorted(strikes, time, "right") - 1]
    return np.exp(-8 * since) * np.sin(2 * np.pi * 220 * 2 ** (octave + key % 12 / 12) * since)


def clips(same_rhythm, same_key, gain=1.0):
    def clip(n):
        other = part(n + 100 * (not same_rhythm), n if same_key else 5 * n + 3 * (n // 3), 1)
        return coherence.features(np.stack([part(n, n, 0), gain * other]), RATE)

    return [clip(n) for n in range(12)]


@pytest.mark.parametrize("same_key", [False, True])
@pytest.mark.parametrize("same_rhythm", [False, True])
def test_each_figure_answers_to_its_own_kind_of_agreement(same_rhythm, same_key):
    found = coherence.figures(clips(True, True), clips(same_rhythm, same_key), STEMS, ["piano"])
    assert found["real_onsets"].low > 0.8
    assert found["real_chroma"].low > 0.8
    for name, agrees in ("onsets", same_rhythm), ("chroma", same_key):
        assert found[name].low > 0.5 if agrees else found[name].low < 0 < found[name].high


def test_a_faint_echo_is_coherent_so_its_level_is_given_too():
    real = clips(True, True)
    faint = coherence.figures(real, clips(True, True, gain=0.01), STEMS, ["piano"])
    assert faint["onsets"].value == pytest.approx(faint["real_onsets"].value, abs=1e-3)
    assert faint["piano_db"].value == pytest.approx(-40, abs=1e-3)
    assert coherence.figures(real, clips(True, True, 0), STEMS, ["piano"])["chroma"].value == 0


def test_what_all_clips_share_counts_for_nothing_and_drums_have_no_chroma():
    alike = clips(True, True)[:1] * 4
    assert coherence.figures(alike, alike, STEMS, STEMS)["onsets"].value == pytest.approx(
        0, abs=1e-6
    )
    real = clips(True, True)
    assert np.isnan(coherence.figures(real, real, ("bass", "drums"), ["drums"])["chroma"].value)


def test_a_stem_that_no_real_clip_has_gets_no_level():
    assert np.isnan(coherence.level(np.zeros(3), np.ones(3)).value)
