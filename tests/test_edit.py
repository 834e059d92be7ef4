"""Replacing spans and continuing songs, mostly under a prior whose right answer is known."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, read_stems, tone, write
from hypothesis import given
from hypothesis import strategies as st

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.inference.editing import Edit, _windows
from msdm_jax.inference.joins import splice

pytestmark = pytest.mark.usefixtures("quick_compiles")

RATE, CHUNK, HERTZ = 8000, 1024, {"bass": 125, "guitar": 500}


@pytest.fixture(scope="module")
def tones():
    """The exact model of two steady tones, of any amplitude and phase."""
    angles = 2 * np.pi * np.outer(list(HERTZ.values()), np.arange(CHUNK)) / RATE
    basis = np.stack([np.sin(angles), np.cos(angles)], axis=1) * (2 / CHUNK) ** 0.5

    def denoise(x, sigma):
        return jnp.einsum("skt,sku,su->st", basis, basis, x) * 5 / (5 + sigma**2)

    return msdm_jax.Model.of(denoise, list(HERTZ), RATE, CHUNK)


def song(rate=RATE, seconds=0.5):
    return {stem: tone(hertz, seconds, rate) for stem, hertz in HERTZ.items()}


def test_spans_are_filled_in_and_nothing_else_changes(tones):
    """At another rate, in stereo, panned and with an offset. What was in a span does not matter."""
    rate, spans = 44_100, [(0.0, 0.02), (0.1, 0.15), (0.2, 0.45)]
    truth = {s: np.float32([[1], [-0.5]]) * x + np.float32(0.05) for s, x in song(rate).items()}
    gap = np.zeros(22_050, bool)
    for start, end in spans:
        gap[round(start * rate) : round(end * rate)] = True
    spoilt = truth | {"guitar": np.where(gap, np.float32(0.9), truth["guitar"])}
    edited = tones.edit(spoilt, rate, redo={"guitar": spans})
    np.testing.assert_array_equal(edited["bass"], truth["bass"])
    np.testing.assert_array_equal(edited["guitar"][:, ~gap], truth["guitar"][:, ~gap])
    assert (edited["guitar"] - truth["guitar"])[:, gap].std() < 0.25 * tone(500).std()
    np.testing.assert_equal(edited, tones.edit(truth, rate, redo={"guitar": spans}))


def test_a_song_goes_on_in_phase_over_several_chunks(tones):
    start, truth = song(seconds=0.1), song(seconds=0.3)
    edited = tones.edit(start, RATE, seconds=0.3)
    for stem, audio in edited.items():
        np.testing.assert_array_equal(audio[:800], start[stem])
        assert (audio - truth[stem])[800:].std() < 0.25 * audio.std()


def test_a_stem_that_is_left_out_is_silent_unless_it_is_redone(tones):
    bass = {"bass": song()["bass"]}
    assert list(tones.edit(bass, RATE, seconds=0.55)) == ["bass"]
    guitar = tones.edit(bass, RATE, redo={"guitar": (0.2, None)})["guitar"]
    assert not guitar[:1600].any()
    assert guitar[1600:].any()


def test_a_long_song_is_streamed_and_only_its_excerpts_are_held(tones):
    """Ten minutes are 38 MB. The edit of the stream is that of the song in one piece."""
    second = np.stack(list(song(seconds=1).values()))[:, None]
    redo = {"guitar": [(100.2, 100.3), (400.5, 400.6)]}
    whole = tones.edit(dict(zip(HERTZ, np.tile(second[:, 0], 600), strict=True)), RATE, redo=redo)
    composition = tones._composition("edit", None, 0, {}, None, False)
    edit = Edit(composition, list(HERTZ), RATE, 600 * RATE, redo, None)
    done = 0
    for block in edit.run([second] * 600, lambda _: None):
        assert block.shape[-1] < 61 * RATE
        np.testing.assert_array_equal(block[1, 0], whole["guitar"][done : done + block.shape[-1]])
        done += block.shape[-1]
    assert done == 600 * RATE
    change = whole["guitar"] - np.tile(second[1, 0], 600)
    assert set(np.flatnonzero(change) // (RATE // 10)) == {1002, 4005}
    assert change[change != 0].std() < 0.25 * second.std()


@given(st.integers(0, 99), st.sampled_from([8000, 44_100]), st.integers(100, 2000))
def test_a_join_bends_no_more_than_the_music_on_either_side(seed, rate, length):
    """A cut between unrelated chords would jump, and its second difference be far larger."""
    rng, time = np.random.default_rng(seed), np.arange(6000) / 44_100
    phases = rng.uniform(100, 600, (2, 1, 3, 1)) * time + rng.random((2, 1, 3, 1))
    old, new = np.sin(2 * np.pi * phases).sum(axis=2).astype("f")
    kept = (np.arange(6000) < 2000) | (np.arange(6000) >= 2000 + length)
    joined = splice(np.where(kept, old, np.nan), new, kept, rate)
    np.testing.assert_array_equal(joined[:, kept], old[:, kept])
    assert np.abs(np.diff(joined, 2)).max() < 0.05


@given(st.lists(st.integers(0, 300), max_size=8), st.integers(16, 100))
def test_windows_cover_every_gap_and_only_gaps(edges, chunk):
    whole = np.sum(np.arange(300)[:, None] >= np.array(edges, int), axis=1) % 2 == 0
    covered = whole.copy()
    for start, stop in _windows(whole, chunk):
        assert 0 <= start < stop <= start + chunk <= 300
        assert not covered[start:stop].all()
        covered[start:stop] = True
    assert covered.all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "nothing to edit"),
        (dict(seconds=0.2), "from the song's 0.5"),
        (dict(seconds=np.nan), "seconds"),
        (dict(redo={"kazoo": (0, 1)}), "unknown stem 'kazoo'"),
        (dict(redo={"bass": (0.3, 0.1)}), "is empty"),
        (dict(redo={"bass": (2, 4)}), "not within the song's 0.5 s"),
        (dict(redo={"bass": (np.nan, 4)}), "is empty"),
        (dict(redo={"bass": 2}), "needs a start and an end"),
        (dict(redo="bass"), "redo: must be like"),
    ],
)
def test_a_bad_edit_is_named(tones, options, cause):
    with pytest.raises(MsdmError, match=cause):
        tones.edit(song(), RATE, **options)


def test_the_command_edits_a_folder(msdm, tmp_path):
    run = FIXTURES / "format1/run"
    first, second = msdm_jax.load(run).stems
    for stem in (first, second):
        write(tmp_path / f"jam/{stem}.wav", tone(440, 0.01), subtype="FLOAT")
    command = "--mode=edit", f"--checkpoint={run}", "--input=jam", "--config.accompany.steps=5"
    msdm(*command, "--redo=kazoo:1", fails="must be like guitar:2-4")
    msdm(*command, fails="nothing to edit")
    assert not os.path.exists("output")
    msdm(*command, f"--redo={first.title()}:.002-.004,{first}:0.008-", "--seconds=0.02")
    *stems, mixture = read_stems(tmp_path / "output/jam", [first, second, "mixture"])[:, 0]
    np.testing.assert_allclose(sum(stems), mixture, atol=1e-6)
    same = np.array(stems)[:, :220] == tone(440, 0.01)
    assert np.flatnonzero(~same[0]).tolist() == [*range(44, 88), *range(176, 220)]
    assert same[1].all()
    assert len(mixture) == 441
