"""A six-stem network with beat and chord inputs, whose every weight is random."""

from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import FIXTURES, STEMS, read_stems, tone, write, write_track

import msdm_jax
from msdm_jax import MsdmError, Sampler
from msdm_jax.checkpoints.store import Checkpoint
from msdm_jax.config import load_config
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind
from msdm_jax.families.weights import weight_shapes
from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.music.plans import Controls, plan
from msdm_jax.songs.music.score import Score
from msdm_jax.songs.networks import moments

pytestmark = pytest.mark.usefixtures("quick_compiles")

SIX, RATE, LENGTH = (*STEMS, "vocals", "other"), 22_050, 3000
RNG = np.random.default_rng(0)
X = RNG.normal(0, 0.05, (6, LENGTH)).astype("f")
TWO_STEPS = Sampler(posterior="learned", steps=2, churn=0, corrections=0, sigma_max=0.5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    config = load_config("bundled")
    config.network.bands.update(band_features=4, frame_features=4, blocks=1, note_features=8)
    config.inference.chunk = LENGTH
    config.generate.update(steps=2)
    weights = jax.tree.map(lambda w: RNG.normal(0, 0.1, w.shape).astype("f"), weight_shapes(config))
    checkpoint = Checkpoint(tmp_path_factory.mktemp("bands") / "model", config, level=0.1)
    palette = RNG.uniform(0, 6, (6, 256, 18, 2)).astype("f")
    checkpoint.write(weights=weights, palette={"timbres": palette})
    return checkpoint.path


@pytest.fixture(scope="module")
def six(folder):
    return msdm_jax.load(folder, stems="all")


@jax.jit
def denoise(denoiser, x, sigma, kind):
    return denoiser(x, sigma, kind)


@pytest.mark.parametrize("sigma", [1e-3, 0.1, INFINITE_SIGMA])
@pytest.mark.parametrize("summed", [False, True])
def test_any_weights_keep_what_was_observed(six, sigma, summed):
    given = np.arange(6) % 4 == 1
    change = np.asarray(denoise(six.denoiser, X, sigma, Kind(given, np.array(summed)))) - X
    np.testing.assert_array_equal(change[given], 0)
    np.testing.assert_allclose(summed * change.sum(axis=0), 0, atol=1e-5)
    assert change.std() > 1e-6


def test_a_stored_checkpoint_gives_the_same_answers():
    """The fixture must never be regenerated."""
    stored = FIXTURES / "format1/bands"
    answer, denoiser = np.load(stored / "answer.npz"), msdm_jax.load(stored, stems="all").denoiser
    cues = Score([(0.0, 1), (0.05, 2), (0.3, 3)], [(0.0, 1.0, "C/G")]).cues(0, LENGTH, RATE)
    kind = Kind(np.arange(6) == 1, np.array(False))
    ours = denoise(denoiser.following({"cues": cues}), answer["x"].astype("f"), 0.1, kind)
    np.testing.assert_allclose(ours[:, ::10], answer["denoised"], atol=1e-5)


def test_the_short_cut_at_infinite_noise_changes_nothing(six):
    kind, mixture = Kind(np.zeros(6, bool), np.array(True)), X.sum(axis=0) - X.sum(axis=0).mean()
    long_way = denoise(six.denoiser, np.tile(mixture / 6, (6, 1)), INFINITE_SIGMA, kind)
    np.testing.assert_allclose(list(six.separate(mixture, RATE).values()), long_way, atol=2e-5)


def test_one_moments_gain_touches_12_ms():
    logits = np.zeros((1, 4, 18, 8), "f")
    logits[0, 2, :, 5] = -9  # one tick after the centre of frame 2
    change = np.abs(moments.sharpen(X[:1], logits, np.False_, None)[0] - X[0])
    touched = np.flatnonzero(change > 1e-6)
    assert 2048 <= touched[0] < touched[-1] < 2048 + 256
    assert change[2048 + 128] == pytest.approx(abs(X[0, 2048 + 128]), rel=1e-2)


def test_the_band_is_the_six_with_two_known_to_be_silent(folder, six):
    four, mixture = msdm_jax.load(folder, stems="band"), X.sum(axis=0)
    assert (four.stems, six.stems) == (STEMS, SIX)
    told = six.separate(mixture, RATE, known=dict.fromkeys(SIX[4:], 0 * mixture))
    for stem, audio in four.separate(mixture, RATE).items():
        np.testing.assert_allclose(audio, told[stem], atol=1e-6)
    with pytest.raises(MsdmError, match=r"\[batch, 4, time\]"):
        four.denoise(X[None], 0.1)
    kind = Kind.nothing(4)
    np.testing.assert_array_equal(*(denoise(m.denoiser, X[:4], 0.1, kind) for m in (four, six)))


def test_new_music_is_the_bands_and_no_given_stem_is_lost(folder, monkeypatch):
    def sample_all(prior, chunks, *_):
        return [X[: len(prior.stems)]]

    monkeypatch.setattr("msdm_jax.inference.batches.sample_all", sample_all)
    given, music = {"vocals": X[4], "bass": X[0]}, dict(tempo=100, chords="Am", progress=False)
    monkeypatch.setattr("msdm_jax.songs.music.plans._listen", lambda *_: None)
    assert tuple(msdm_jax.load(folder).generate(0.1, **music)) == STEMS
    for stems in (None, "band", "all", "drums"):
        model = msdm_jax.load(folder, stems)
        band = model.accompany(given, RATE, **music)
        edited = model.edit(given, RATE, redo={"drums": (0, None)}, **music)
        assert stems or tuple(band) == (*STEMS, "vocals")
        for song in (band, edited):
            np.testing.assert_equal({stem: song[stem] for stem in given}, given)


def test_named_stems_leave_the_rest_in_other(folder, six):
    every = six.separate(X.sum(axis=0), RATE)
    some = msdm_jax.load(folder, stems=["vocals", "drums"]).separate(X.sum(axis=0), RATE)
    assert list(some) == ["vocals", "drums", "other"]
    np.testing.assert_array_equal(some["vocals"], every["vocals"])
    np.testing.assert_allclose(sum(some.values()), X.sum(axis=0), atol=1e-6)


def test_stems_from_the_command(msdm, folder):
    write(Path("a.wav"), X[0], subtype="FLOAT")
    flags = "--mode=separate", f"--checkpoint={folder}", "--input=a.wav"
    msdm(*flags, "--output=four", "--stems=band")
    assert sorted(path.stem for path in Path("four/a").glob("*.wav")) == list(STEMS)
    msdm(*flags, "--output=six")
    msdm(*flags, "--output=two", "--two_stems=vocals")
    every, two = read_stems(Path("six/a"), SIX), read_stems(Path("two/a"), ["vocals", "no_vocals"])
    np.testing.assert_allclose(two, [every[4], X[:1] - every[4]], atol=1e-6)
    msdm(*flags, "--stems=vocals,kazoo", fails="unknown stem 'kazoo'")
    msdm(*flags, "--stems=other", fails="name one more")


def test_other_is_scored_against_the_sum_of_the_rest(folder, tmp_path):
    write_track(tmp_path / "a", ("bass", "piano", "vocals"), seconds=0.1)
    metrics = msdm_jax.load(folder, stems="vocals").evaluate(tmp_path)
    assert set(metrics["active"]) == {"vocals", "other", "all"}
    assert np.isfinite(list(metrics["active"].values())).all()


def test_cues_run_on_across_chunks(six, monkeypatch):
    asked = []

    def sample_all(prior, chunks, *_):
        asked.extend(observation.hints["cues"] for _, observation in chunks)
        return [X]

    monkeypatch.setattr("msdm_jax.inference.batches.sample_all", sample_all)
    six.generate(0.3, tempo=240, chords="Am", progress=False)
    starts = [cues.beat[0] for cues in asked]
    np.testing.assert_allclose(starts, (64 + 0.75 * LENGTH * np.arange(3)) * 4 / RATE, atol=1e-5)
    six.generate(0.1, seed=1, progress=False)
    same = [np.array_equal(cues.timbres, asked[0].timbres) for cues in asked]
    assert same == [True, True, True, False]


def test_only_a_free_stems_timbre_counts(six):
    def answer(stem):
        timbres = np.zeros((6, 18, 2), "f")
        timbres[stem] = 3
        told = six.denoiser.following({"cues": Cues.unknown(LENGTH)._replace(timbres=timbres)})
        return denoise(told, X, 0.1, Kind(np.arange(6) == 1, np.array(False)))

    np.testing.assert_array_equal(answer(1), answer([]))
    assert np.abs(answer(2) - answer([])).max() > 1e-6


def test_the_tempo_and_the_chords_change_the_song(six):
    def song(**controls):
        return sum(six.generate(0.1, sampler=TWO_STEPS, progress=False, **controls).values())

    first = song(tempo=100, chords="Am")
    np.testing.assert_array_equal(first, song(tempo=100, chords=["Am"]))
    assert np.abs(first - song(tempo=200, chords="Am")).max() > 1e-6
    assert np.abs(first - song(tempo=100, chords="Bb")).max() > 1e-6


def test_controls_from_the_command(msdm, folder):
    flags = "--mode=generate", f"--checkpoint={folder}", "--seconds=0.1", "--stems=all"
    assert plan(Controls(), 3, 0, 0.1).summary in msdm(*flags, "--seed=3")
    msdm(*flags, "--chords=Am H7", fails="chords: 'H7' is not a chord")
    msdm(*flags, "--tempo=nan", fails="tempo: must be from 40 to 240")
    old = FIXTURES / "format1/run"
    msdm(
        "--mode=generate",
        f"--checkpoint={old}",
        "--tempo=90",
        fails="tempo: this checkpoint has no input",
    )


def test_a_short_stem_with_no_beat_is_still_accompanied(six):
    band = six.accompany({"bass": tone(110, 0.1)}, RATE, sampler=TWO_STEPS, progress=False)
    np.testing.assert_array_equal(band["bass"], tone(110, 0.1))
    assert band["drums"].any()


def test_gradients_pass_through_it(six):
    def energy(x):
        return (six.denoiser(x, 0.05) ** 2).sum()

    gradient, direction = jax.jit(jax.grad(energy))(X), X * np.linspace(0, 1, LENGTH, dtype="f")
    kind = Kind.nothing(6)
    ends = [
        (denoise(six.denoiser, X + h * direction, 0.05, kind) ** 2).sum() for h in (0.01, -0.01)
    ]
    assert np.vdot(gradient, direction) == pytest.approx(float(ends[0] - ends[1]) / 0.02, rel=0.01)
