"""Several sources, isolated recordings, and stems that are known only in groups."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, tone, write

from msdm_jax import MsdmError
from msdm_jax.checkpoints import store
from msdm_jax.cli import main
from msdm_jax.config import load_config, override
from msdm_jax.datasets.store import Split
from msdm_jax.families import family_of
from msdm_jax.families.recipe import Recipe
from msdm_jax.families.weights import weight_shapes
from msdm_jax.songs.loss import Objective
from msdm_jax.songs.mastering import limit
from msdm_jax.songs.music.cues import Cues

RATE, LENGTH = 22_050, 2205  # so that bins are 10 Hz apart
SETTINGS = {
    "data.stems": "bass,drums,vocals",
    "data.default_stems": "bass,drums",
    "data.length": str(LENGTH),
    "data.weights": "songs=3,backing=1",
    "data.overdubs": "voices=0.5",
    **{f"augment.{key}": "0" for key in ("swap", "solo", "tone_db", "limit", "narrow")},
    **{f"augment.{key}": "0" for key in ("silence", "gain_db", "semitones")},
}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("sources")
    for name in "ab":
        write(root / f"songs/{name}/bass.wav", tone(100))
        write(root / f"songs/{name}/drums.wav", tone(200))
        (root / f"songs/{name}/beats.txt").write_text("0 1\n0.5 2\n")
        write(root / f"backing/{name}/No_Vocals.wav", tone(300, 2, level=0.8))
        write(root / f"voices/vocals/{name}.wav", tone(400, level=0.01))
    flags = [f"--config.{key}={value}" for key, value in SETTINGS.items()]
    flags += [f"--input={root / name}" for name in ("songs", "backing", "voices")]
    assert main(["--mode=prepare", "--config=bundled", f"--config.data.dir={root}", *flags]) == 0
    return root


def examples(root, count=200, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    config = override(load_config("bundled"), SETTINGS | {"data.dir": str(root)} | changes)
    recipe = family_of(config).recipe()
    recipe.check(custom_loss=False)
    stems, _, extras, _ = next(recipe.examples("train").batches(count))
    batch = SimpleNamespace(stems=stems, **extras)
    return batch, 10 * np.abs(np.fft.rfft(batch.stems)).argmax(axis=-1)


def test_a_format_2_dataset_still_opens():
    """The fixture must never be regenerated."""
    songs, backing = (Split(FIXTURES / "format2/corpus" / n, "train") for n in ("songs", "backing"))
    assert (list(songs.stems), list(backing.stems)) == (["bass", "vocals"], ["no_vocals"])
    rows = np.concatenate([split.read(0, 0, split.tracks[0].samples) for split in (songs, backing)])
    np.testing.assert_allclose(rows, [tone(hertz, 0.05) for hertz in (100, 400, 300)], atol=1e-4)
    assert [*map(tuple, songs.tracks[0].notes["beats"])] == [(0, 1), (0.5, 2)]
    assert [*map(tuple, songs.tracks[0].notes["chords"])] == [(0, 1, "F#m7")]


def crops(root, **changes):
    settings = {"data.dir": str(root), "data.stems": "bass,drums", "data.length": "40000"}
    changes = {key.replace("__", "."): str(value) for key, value in changes.items()}
    config = override(load_config("msdm"), settings | changes)
    return family_of(config).recipe().examples("train")


RAMP = np.linspace(0.1, 0.9, 100_000, dtype="f")


@pytest.fixture(scope="module")
def ramps(tmp_path_factory):
    root = tmp_path_factory.mktemp("ramps")
    for stem, gain in {"drums": -0.5, "bass": 1, "piano": 0.1}.items():
        write(root / f"in/train/a/{stem}.wav", gain * RAMP, subtype="FLOAT")
    assert main(["--mode=prepare", f"--input={root}/in", f"--config.data.dir={root}"]) == 0
    return root


@pytest.mark.parametrize("changes", [{}, {"data__memory_gb": 0}, {"augment__swap": 0.5}])
def test_crops_are_spans_of_a_track_and_depend_on_their_number_alone(ramps, changes):
    batches = crops(ramps, **changes).batches(4)
    first, second = next(batches).stems, next(batches).stems
    spans = first[:, 0] - first[:, 0, :1]
    np.testing.assert_allclose(spans, [RAMP[:40_000] - RAMP[0]] * 4, atol=2e-4)
    np.testing.assert_allclose(first[:, 1], -first[:, 0] / 2, atol=2e-4)
    assert len({*first[:, 0, 0], *second[:, 0, 0]}) == 8
    again = crops(ramps, **changes)
    np.testing.assert_array_equal(next(again.batches(1)).stems, first[:1])
    np.testing.assert_array_equal(next(again.batches(4, 1, host=1, hosts=2)).stems, second[1::2])
    mixtures = crops(ramps, data__target="mixture", data__length=200_000, **changes)
    (mixture,) = next(mixtures.batches(1)).stems[0]
    np.testing.assert_allclose(mixture, np.pad(0.6 * RAMP, (0, 100_000)), atol=1e-4)


def test_memory_and_the_disk_give_the_same_crops_and_memory_reads_a_track_once(ramps, monkeypatch):
    examples, reads = crops(ramps, data__level=0.1), []
    read = (split := examples.sources[0].split).read
    monkeypatch.setattr(split, "read", lambda track, *a: reads.append(track) or read(track, *a))
    kept = examples.batch(np.arange(30))
    assert reads == [0]
    streamed = crops(ramps, data__level=0.1, data__memory_gb=0).batch(np.arange(30))
    np.testing.assert_array_equal(kept.stems, streamed.stems)


def test_an_epoch_of_plain_crops_follows_the_weights(root):
    settings = dict(data__name="corpus", data__target="mixture", data__length=LENGTH)
    mixtures = crops(root, data__weights="songs=3,voices=1", data__level=0.09, **settings)
    stems = mixtures.batch(np.arange(len(mixtures))).stems[:, 0]
    assert np.mean(np.abs(np.fft.rfft(stems)).argmax(axis=-1) == 40) == pytest.approx(0.25)
    np.testing.assert_allclose(stems.std(axis=1), 0.09, rtol=0.02)


def test_flipping_inverts_stems_one_by_one_and_changes_nothing_else(ramps):
    plain, flipped = (
        crops(ramps, data__length=64, augment__gain_db=2, augment__flip=flip)
        .batch(np.arange(200))
        .stems
        for flip in (0.0, 0.25)
    )
    signs = np.sign(np.sum(plain * flipped, axis=-1, keepdims=True))
    np.testing.assert_array_equal(flipped, signs * plain)
    assert np.mean(signs < 0) == pytest.approx(0.25, abs=0.06)
    assert np.ptp(signs, axis=1).any()


def test_the_papers_configs_get_the_papers_recipe():
    for name in ("msdm", "mini", "isdm:bass", "mixture", "musdb", "tones"):
        assert type(family_of(load_config(name)).recipe()) is Recipe


def test_sources_are_drawn_by_weight_and_at_one_level(root):
    batch, hertz = examples(root, augment__remix="1")
    backing = hertz[:, 0] == 300
    assert backing.mean() == pytest.approx(0.25, abs=0.04)
    assert (hertz[:, 2] == 400).mean() == pytest.approx(0.5, abs=0.1)
    np.testing.assert_array_equal(batch.groups, np.where(backing[:, None], [0, 0, 2], [0, 1, 2]))
    np.testing.assert_allclose(batch.stems[:, :2].sum(axis=1).std(axis=1), 0.09, rtol=0.02)
    np.testing.assert_allclose(batch.cues.tempo[:, 0], 2 * ~backing)


def test_the_prior_hears_only_songs_as_they_were(root):
    batch, hertz = examples(root, augment__swap="1")
    assert batch.remixed.reshape(-1, 4).sum(axis=1).tolist() == [3] * 50
    assert {tuple(row) for row in hertz[~batch.remixed]} == {(100, 200, 0)}
    assert 0 < batch.absent.sum() < len(hertz)
    assert not batch.stems[batch.absent].any()


@pytest.mark.usefixtures("quick_compiles")
@pytest.mark.slow
def test_the_bundled_config_takes_a_step(msdm, root):
    sizes = dict(band_features=4, frame_features=4, blocks=1, note_features=0, timbres=4)
    settings = SETTINGS | {f"network.bands.{key}": size for key, size in sizes.items()}
    settings |= {"data.dir": root, "optimizer.name": "adam", "train.steps": 1}
    settings |= {"train.batch_size": 4, "train.accumulate": 4, "train.validation_examples": 1}
    flags = [f"--config.{key}={value}" for key, value in settings.items()]
    msdm("--mode=train", "--config=bundled", *flags)
    (trained,) = store.find(Path("runs/bundled"))
    weights = trained.read("weights", weight_shapes(trained.config))
    assert weights["variances"]["kernel"].any()  # Both start at zero, and only noise moves this:
    assert weights["slopes"]["kernel"].any()
    assert list(trained.arrays("palette")["timbres"].any(axis=(2, 3)).sum(axis=1)) == [
        4,
        4,
        0,
    ]  # No song has a voice.


def test_silence_survives_every_effect(root):
    effects = dict(augment__solo="1", augment__tone_db="2", augment__limit="1")
    batch, _ = examples(root, 20, augment__silence="1", data__weights="songs=1", **effects)
    np.testing.assert_array_equal(batch.stems, 0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data__weights": "sngs=1"}, "no source 'sngs'.*backing, songs, voices"),
        ({"data__weights": "songs"}, "not a source and a weight"),
        ({"data__overdubs": "voices=2"}, "not a source and a chance"),
        ({"augment__remix": "0"}, "data.overdubs"),
    ],
)
def test_bad_sources_are_named(root, changes, cause):
    with pytest.raises(MsdmError, match=cause):
        examples(root, **changes)


def test_groups_alone_cannot_train(msdm, root):
    flags = [f"--config.{key}={value}" for key, value in SETTINGS.items()]
    flags += [f"--config.data.dir={root}", "--config.data.weights=backing=1"]
    msdm("--mode=train", "--config=bundled", *flags, fails="no training track")


def test_sources_never_mix_with_a_finished_dataset_or_each_other(msdm):
    for place in ("a/songs/one", "b/songs/two", "voices/three"):
        write(Path(place, "bass.wav"), tone(100))
    msdm("--mode=prepare", fails="needs an --input")
    msdm("--mode=prepare", "--input", "a/songs", "b/songs", fails="those must differ")
    msdm("--mode=prepare", "--input=voices")
    msdm("--mode=prepare", "--input", "a/songs", "voices", fails="a dataset of one source")


def test_a_group_gives_way_to_its_stems(msdm):
    for name in ("bass", "bass+drums", "guitar+piano"):
        write(Path(f"in/a/{name}.wav"), tone(100))
    summary = msdm("--mode=prepare", "--input=in")
    assert "bass+drums.wav: another file holds its bass" in summary
    assert "guitar+piano 1" in summary


def test_a_group_is_scored_by_its_sum_alone():
    clean = np.random.default_rng(0).normal(0, 0.05, (3, 500)).astype("f") * np.float32(
        [[1], [0], [1]]
    )
    objective, error = Objective("log", -2.0, 1.0, 0.0, 0.05, True), 0.02 * clean[0, ::-1]

    def loss(*moves):
        estimate = clean + np.outer(moves, error)
        group_index = jnp.array([0, 0, 2])
        return float(objective(jax.random.key(0), lambda *_: estimate, clean, True, group_index))

    assert loss(9, -9, 0) == pytest.approx(loss(0, 0, 0), abs=1e-4)
    assert loss(9, 0, -9) > loss(0, 0, 0) + 0.5


def test_absent_stems_are_always_given_and_something_is_left_to_infer():
    objective, absent = Objective("log", -2.0, 1.0, 0.3, 0.05, True), np.arange(6) > 3

    def task(key):
        kinds = []
        objective(key, lambda x, _, kind: kinds.append(kind) or x, jnp.ones((6, 2)), absent=absent)
        return kinds[0]

    given, summed = jax.jit(jax.vmap(task))(jax.random.split(jax.random.key(0), 2000))
    assert given[:, absent].all()
    wanted = {s for s in itertools.product((False, True), repeat=5) if sum(s) < 4}
    assert set(map(tuple, np.column_stack([given[:, :4], summed]).tolist())) == wanted


def test_the_prior_is_also_taught_with_no_cue_at_all():
    objective = Objective("log", -2.0, 1.0, 0.0, 0.05, True)
    cues = Cues(jnp.ones(1), jnp.ones(1), jnp.ones((1, 12)), jnp.ones((4, 1, 2)))

    def shown(key):
        calls = []

        def denoise(x, sigma, kind, cues):
            calls.append((kind.summed, jnp.stack([cue.any() for cue in cues])))
            return x

        objective(key, denoise, jnp.ones((4, 2)), cues=cues)
        return calls[0]

    summed, told = jax.jit(jax.vmap(shown))(jax.random.split(jax.random.key(0), 2000))
    assert 0.15 < np.mean(~told[~summed].any(axis=1)) < 0.25
    assert np.mean(told[~summed].all(axis=1)) > 0.45


def test_a_share_of_examples_give_one_free_stem_louder_noise_as_the_dirac_sampler_does():
    objective, absent = Objective("log", -2.0, 1.0, 0.0, 0.05, True, 0.4), np.arange(6) > 3

    def heard(key):
        calls = []

        def denoise(x, sigma, kind):
            calls.append((kind, x.std(axis=1) / sigma, x.sum(axis=0).std() / sigma))
            return x

        objective(key, denoise, jnp.zeros((6, 4000)), absent=absent)
        return calls[0]

    kind, levels, total = jax.jit(jax.vmap(heard))(jax.random.split(jax.random.key(0), 1000))
    louder, bare = levels > 1.1, ~kind.summed & ~kind.given[:, :4].any(axis=1)
    assert not levels[kind.given].any()
    assert not louder[kind.summed].any()
    assert louder.sum(axis=1).max() == 1
    assert levels.max() < 2.1
    assert louder[~kind.summed].any(axis=1).mean() == pytest.approx(0.4 * 0.9, abs=0.05)
    assert total[bare].min() < 0.5  # Four independent noises sum to 2, and a pinned stem's to 0.


def test_limiting_lowers_the_peaks_with_one_gain_for_all_stems():
    stems = np.stack([tone(200, 2), tone(310, 2)]) * np.where(np.arange(44_100) % 9000 < 400, 9, 1)
    limited = limit(np.random.default_rng(0), stems, RATE)
    assert limited.sum(0).std() == pytest.approx(stems.sum(0).std(), rel=1e-3)
    assert np.abs(limited.sum(0)).max() < 0.8 * np.abs(stems.sum(0)).max()
    np.testing.assert_allclose(limited[0] * stems[1], limited[1] * stems[0], atol=1e-6)
