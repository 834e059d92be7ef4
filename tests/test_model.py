"""The Python interface, on the bundled model."""

import multiprocessing
import os

import numpy as np
import pytest
import soundfile
import soxr
from helpers import STEMS, tone, write
from hypothesis import given, settings
from hypothesis import strategies as st

import msdm_jax
from msdm_jax import MsdmError, Sampler, bundled, si_sdr

RATE = 22_050
QUICK = Sampler(
    step="dpmpp_2m_sde",
    posterior="learned",
    steps=10,
    sigma_min=1e-3,
    sigma_max=5.0,
    rho=np.inf,
    churn=0,
    corrections=0,
)


def stacked(stems):
    return np.stack([stems[stem] for stem in STEMS])


def improvement(estimate, truth):
    return si_sdr(estimate, truth) - si_sdr(truth.sum(axis=0), truth)


def test_it_separates_the_example(model, song):
    truth = stacked(song)
    assert (model.stems, model.sample_rate) == (STEMS, RATE)
    scores = improvement(stacked(model.separate(truth.sum(0), RATE)), truth)
    assert scores.min() > 4
    assert scores.mean() > 8
    assert sum(path.stat().st_size for path in bundled.MODEL.rglob("*")) < 15e6


def test_by_default_a_singer_has_a_stem_and_the_band_loses_little(song):
    model, truth = msdm_jax.load("bundled"), stacked(song)
    time = np.arange(truth.shape[1]) / RATE
    pitch = 330 * 2 ** (np.sin(2 * np.pi * 5.5 * time) / 24 + np.sin(2 * time) / 6)
    phase = 2 * np.pi * np.cumsum(pitch) / RATE
    voice = sum(0.04 / n * np.sin(n * phase) for n in range(1, 12))
    sung = model.separate(truth.sum(0) + voice, RATE)
    assert tuple(sung) == model.stems == (*STEMS, "vocals", "other")
    assert si_sdr(sung["vocals"], voice) > 5
    assert improvement(stacked(model.separate(truth.sum(0), RATE)), truth).mean() > 8


def test_an_instrumental_has_no_vocals_and_a_known_other_is_all_the_rest(song):
    mixture, model = stacked(song).sum(axis=0), msdm_jax.load(stems="vocals")
    assert model.separate(mixture, RATE)["vocals"].std() < 10 ** (-25 / 20) * mixture.std()
    stems = model.separate(mixture, RATE, known={"other": mixture - song["guitar"]})
    np.testing.assert_array_equal(stems["other"], mixture - song["guitar"])
    np.testing.assert_allclose(stems["vocals"], song["guitar"], atol=1e-5)


def test_a_given_other_is_accompanied_as_it_is():
    white = msdm_jax.Model.of(
        lambda x, s: x / (1 + 100 * s**2), ["vocals", "bass", "other"], RATE, 64
    )
    band = msdm_jax.Model(white._engine.choosing("vocals")).accompany(
        {"other": tone(440, 0.002)}, RATE, sampler="fast"
    )
    np.testing.assert_array_equal(band["other"], tone(440, 0.002))
    assert band["vocals"].any()


def test_integer_samples_and_files_are_read_at_their_true_level(model, tmp_path):
    pcm = np.round(127 * tone(220, level=0.5)).astype(np.int8)
    expected = stacked(model.separate(pcm / 128, RATE))
    path = write(tmp_path / "song.wav", 256 * pcm.astype(np.int16))
    for audio in (pcm, pcm.astype(np.int16) << 8, pcm.astype(np.int32) << 24, pcm.view("u1") ^ 128):
        np.testing.assert_array_equal(stacked(model.separate(audio, RATE)), expected)
    np.testing.assert_array_equal(stacked(model.separate(path)), expected)
    assert model.separate(str(path), 2 * RATE)["bass"].shape == (2 * len(pcm),)


def generate_with(model):
    return (model or msdm_jax.load()).generate(0.1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn(model):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        for sent in (None, model):
            with pytest.raises(MsdmError, match="spawn"):
                pool.apply_async(generate_with, [sent]).get(60)


@settings(max_examples=8)
@given(
    st.sampled_from([8_000, 22_050, 44_100, 96_001]),
    st.integers(1, 3),
    st.integers(1, 30_000),
    st.sampled_from([1e-6, 1]),
)
def test_stems_have_the_inputs_shape_and_sum_to_it(model, rate, channels, length, level):
    audio = np.random.default_rng(0).uniform(-level, level, (channels, length))
    stems = stacked(model.separate(audio, rate))
    assert stems.shape == (4, channels, length)
    np.testing.assert_allclose(stems.sum(axis=0), audio, atol=1e-5 * level)


def test_level_rate_and_phase_do_not_matter(model, song):
    mixture = stacked(song).sum(axis=0)
    plain = stacked(model.separate(mixture, RATE))
    np.testing.assert_allclose(
        1000 * stacked(model.separate(mixture / 1000, RATE)), plain, atol=2e-4
    )
    fine = soxr.resample(mixture, RATE, 44_100)
    stereo = stacked(model.separate([fine, -fine], 44_100))
    np.testing.assert_allclose(stereo[:, 0], -stereo[:, 1], atol=1e-5)
    assert si_sdr(soxr.resample(stereo[:, 0].T, 44_100, RATE).T, plain).min() > 25


def test_treble_above_the_models_range_follows_the_brightest_stem(model, song):
    bass, drums = (soxr.resample(song[stem], RATE, 44_100) for stem in ("bass", "drums"))
    sizzle = drums - np.convolve(drums, np.hanning(9) / 4, "same")
    mirrored = sizzle * (-1) ** np.arange(len(sizzle))
    stems = stacked(model.separate(bass + drums + mirrored, 44_100))
    energy = np.sum(np.abs(np.fft.rfft(stems))[:, -120_000:] ** 2, axis=1)
    assert energy[1] > 0.9 * energy.sum()


def test_chunks_join_without_loss(model, song):
    truth = np.tile(stacked(song), 2)[:, 120_000:]  # The join falls in mid-song.
    estimate, join = stacked(model.separate(truth.sum(0), RATE)), slice(245_760, 262_144)
    np.testing.assert_allclose(estimate.sum(0), truth.sum(0), atol=1e-5)
    assert improvement(estimate[:, join], truth[:, join]).mean() > 6


@pytest.mark.parametrize("louder", [0, 20])
def test_an_opening_fares_as_well_before_silence_or_louder_music_as_alone(model, song, louder):
    opening, rest = np.split(stacked(song)[:, 3 * RATE :], [3 * RATE], axis=1)
    alone = stacked(model.separate(opening.sum(0), RATE))
    whole = np.concatenate([opening, louder * rest], axis=1).sum(0)
    within = stacked(model.separate(whole, RATE))
    np.testing.assert_allclose(within.sum(0), whole, atol=1e-5)
    assert si_sdr(within[:, : 3 * RATE], opening).mean() > si_sdr(alone, opening).mean() - 0.5


def test_the_dirac_sampler_gets_a_warning_on_the_bundled_network_alone(model, msdm):
    soundfile.write("song.wav", np.zeros(4000), 8000)  # Silence spares the sampling.
    flags = "--mode=separate", "--input=song.wav", "--preset=paper"
    msdm(*flags, warns="Dirac sampler separates badly")
    msdm(*flags, "--checkpoint=mini")
    with pytest.warns(UserWarning, match="Dirac sampler separates badly"):
        model.separate(np.zeros(100), RATE, sampler="paper")


def test_panning_helps_and_a_stem_keeps_its_place(model, song):
    pans = np.array([[1, 1], [1.25, 0.65], [0.4, 1.35], [1.35, 0.4]], "f")
    truth = pans[..., None] * stacked(song)[:, None]
    together = stacked(model.separate(truth.sum(0), RATE))
    apart = np.stack([stacked(model.separate(channel, RATE)) for channel in truth.sum(0)], axis=1)
    np.testing.assert_allclose(together.sum(0), truth.sum(0), atol=1e-5)
    assert si_sdr(together, truth).mean() > si_sdr(apart, truth).mean() + 2
    levels = together.std(axis=2)
    np.testing.assert_allclose(levels[:, 0] / levels[:, 1], pans[:, 0] / pans[:, 1], rtol=0.1)


@pytest.mark.parametrize(("gain", "delay"), [(-1, 0), (-0.5, 0), (1, 22)])
def test_a_stem_that_is_out_of_phase_fares_as_well_as_in_each_channel(model, song, gain, delay):
    truth = np.repeat(stacked(song)[:, None], 2, axis=1)
    truth[3, 1] = gain * np.roll(truth[3, 1], delay)
    together = stacked(model.separate(truth.sum(0), RATE))
    apart = np.stack([stacked(model.separate(channel, RATE)) for channel in truth.sum(0)], axis=1)
    assert (si_sdr(together, truth) > si_sdr(apart, truth) - 1).all()


def test_a_known_stem_is_kept_in_stereo(model, song):
    truth = np.array([[1, 1], [1, 0.5], [0.3, 1], [1, 0]], "f")[..., None] * stacked(song)[:, None]
    stems = stacked(model.separate(truth.sum(0), RATE, known={"guitar": truth[2]}))
    np.testing.assert_array_equal(stems[2], truth[2])
    np.testing.assert_allclose(stems.sum(0), truth.sum(0), atol=1e-5)
    assert si_sdr(stems[3, 0], truth[3, 0]) > 10


def test_shifts_stay_in_step_across_chunks_and_separate_better(model, song):
    truth = np.tile(stacked(song), 2)[:, 120_000:]
    plain, shifted = (stacked(model.separate(truth.sum(0), RATE, shifts=n)) for n in (1, 3))
    np.testing.assert_allclose(shifted.sum(0), truth.sum(0), atol=1e-5)
    assert improvement(shifted, truth).mean() > improvement(plain, truth).mean()


def test_shifts_transpose_a_known_stem_too(model, song):
    truth, known = stacked(song), {"guitar": song["guitar"]}
    blind = stacked(model.separate(truth.sum(0), RATE))
    helped = stacked(model.separate(truth.sum(0), RATE, known=known, shifts=2))
    np.testing.assert_array_equal(helped[2], song["guitar"])
    assert si_sdr(helped[3], truth[3]) > si_sdr(blind[3], truth[3]) + 1


def test_a_dc_offset_goes_to_the_bass_and_changes_nothing_else(model, song):
    mixture = stacked(song).sum(axis=0)
    plain, raised = (stacked(model.separate(mixture + dc, RATE)) for dc in (0, 0.1))
    np.testing.assert_allclose(raised.sum(axis=0), mixture + 0.1, atol=1e-5)
    raised[0] -= 0.1
    assert si_sdr(raised, plain).min() > 30


def test_a_known_stem_of_another_length_gets_a_warning(model):
    with pytest.warns(UserWarning, match="bass lasts 0.5 s and the song 0.2 s, so it is cut"):
        model.separate(np.zeros(4410), RATE, known={"bass": 0 * tone(110)})


def test_silence_gives_silence(model):
    assert not stacked(model.separate(np.zeros(100), RATE)).any()


def test_a_known_stem_helps_and_is_returned_untouched(model, song):
    truth = stacked(song)
    blind = stacked(model.separate(truth.sum(0), RATE))
    helped = stacked(model.separate(truth.sum(0), RATE, known={"piano": song["piano"]}))
    np.testing.assert_array_equal(helped[3], song["piano"])
    np.testing.assert_allclose(helped.sum(0), truth.sum(0), atol=1e-5)
    assert improvement(helped, truth)[2] > improvement(blind, truth)[2]


def test_a_silent_mixture_cancels_its_known_stem(model):
    stems = stacked(model.separate(np.zeros(11_025), RATE, known={"bass": tone(110)}))
    np.testing.assert_array_equal(stems[0], tone(110))
    np.testing.assert_allclose(stems.sum(axis=0), 0, atol=1e-6)


@pytest.mark.slow
def test_generated_notes_are_in_tune(model):
    song = model.generate(1.4, sampler=QUICK)
    power = np.abs(np.fft.rfft(song["bass"] + song["guitar"] + song["piano"])) ** 2
    hertz = np.fft.rfftfreq(len(song["bass"]), 1 / RATE)
    semitones = 12 * np.log2(hertz[hertz > 200] / 440)
    near = np.abs(semitones - semitones.round()) < 0.15  # Noise would put 30% of its power here.
    assert np.average(near, weights=power[hertz > 200]) > 0.5


def test_generation_is_musical_in_level_and_repeatable(model):
    first, again, other = (stacked(model.generate(1.0, seed, sampler=QUICK)) for seed in (0, 0, 1))
    assert first.shape == (4, 22_050)
    assert 0.01 < first.sum(axis=0).std() < 0.3
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 0.01


@pytest.mark.slow
def test_generation_keeps_the_tempo_and_the_chords_across_chunks(model):
    song = model.generate(19.2, tempo=100, chords="D Bb", sampler=QUICK)
    bar, beat = RATE * 24 // 10, RATE * 6 // 10
    hertz = np.fft.rfftfreq(bar, 1 / RATE)[200:4000]
    classes = np.round(12 * np.log2(hertz / 440) + 9) % 12
    bars = (song["guitar"] + song["piano"]).reshape(2, 2, 2, bar)  # half, repeat, chord
    powers = np.sum(np.abs(np.fft.rfft(bars))[..., 200:4000] ** 2, axis=1)
    for half, drums in zip(powers, song["drums"].reshape(2, -1, beat), strict=True):
        for power, triad in zip(half, [(2, 6, 9), (10, 2, 5)], strict=True):
            assert np.average(np.isin(classes, triad), weights=power) > 0.4  # chance is 0.25
        assert drums[:, : beat // 10].std() > 2 * drums[:, -beat // 10 :].std()


@pytest.mark.slow
def test_accompaniment_keeps_the_given_stem_across_chunks(model, song):
    drums = np.tile(soxr.resample(song["drums"], RATE, 16_000), (2, 2))[:, :250_000]
    band = model.accompany({"drums": drums}, 16_000, sampler=QUICK)
    np.testing.assert_array_equal(band["drums"], drums)
    rest = sum(band[stem] for stem in ("bass", "guitar", "piano"))
    assert rest.shape == drums.shape
    assert 0.005 < rest[:, :140_000].std() < 0.3
    assert 0.005 < rest[:, 200_000:].std() < 0.3


@pytest.mark.slow
def test_a_new_sampler_is_one_function(model, song):
    def stay(key, denoise, now, before, sigma):
        return now.denoised

    samplers = {
        "mine": Sampler(step=stay, posterior="learned", steps=2, corrections=0),
        "fast": "fast",
    }
    mine, fast = msdm_jax.benchmark(model, [song], samplers)
    assert (mine["evaluations"], fast["evaluations"]) == (2, 1)
    assert 0 < mine["active"] < fast["active"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda m: m.separate(np.zeros((1000, 2)), RATE), r"\[channel, time\]"),
        (lambda m: m.separate([], RATE), r"\[time\]"),
        (lambda m: m.separate(None, RATE), "a file's path, not None"),
        (lambda m: m.separate([1j], RATE), "real samples"),
        (lambda m: m.separate([[0.0], []], RATE), "not an array"),
        (lambda m: m.separate("nope.wav"), "nope.wav"),
        (lambda m: m.separate([0.0]), "sample_rate: must be given"),
        (lambda m: m.separate([0.0], "fast"), "sample_rate: must be a number"),
        (lambda m: m.accompany(np.zeros(3), RATE), "a dict of audio by stem"),
        (lambda m: m.of(lambda x, _: x[0], ["a", "b"], RATE, 64), r"x's shape, \[2, 64\]"),
        (lambda m: m.of(lambda x, _: np.sort(x), ["a", "b"], RATE, 64), "written in JAX"),
        (lambda m: m.of(lambda x, _: x, ["a", "a"], RATE, 64), "distinct"),
        (lambda m: m.of(lambda x, _: x, ["a"], RATE, 10**9), "must be"),
        (lambda m: m.separate([np.inf], RATE), "infinite"),
        (lambda m: m.separate([0.0], 0), "sample rate"),
        (lambda m: m.separate([0.0], RATE, seed=-1), "seed"),
        (lambda m: m.separate([0.0], RATE, shifts=1.5), "shifts: must be a whole number"),
        (lambda m: m.separate([0.0], RATE, sampler="quick"), "no preset 'quick'"),
        (lambda m: m.separate([0.1], RATE, sampler=Sampler(constrained="kazoo")), "unknown stem"),
        (lambda m: m.accompany({"kazoo": tone(440)}, RATE), "unknown stem 'kazoo'"),
        (lambda m: m.accompany({}, RATE), "some but not all"),
        (lambda m: m.generate(np.nan), "seconds"),
        (lambda m: m.denoise(np.zeros((1, 3, 8)), [1.0]), r"\[batch, 4, time\]"),
    ],
)
def test_bad_arguments_are_named(model, call, cause):
    with pytest.raises(MsdmError, match=cause):
        call(model)
