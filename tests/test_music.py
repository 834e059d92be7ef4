"""Chords and beats: as typed, as MIDI and audio imply them, and as cues."""

import numpy as np
import pretty_midi
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from msdm_jax import MsdmError
from msdm_jax.diffusion.cues import TICK
from msdm_jax.music import timbres
from msdm_jax.music.annotations import read_score, write_score
from msdm_jax.music.beats import find_beats
from msdm_jax.music.chords import parse_chord, split_chords
from msdm_jax.music.from_midi import score_of
from msdm_jax.music.plans import Wishes, plan
from msdm_jax.music.score import Score

RATE = 22_050
VOICINGS = {
    "Am": (45, 60, 64, 69),
    "F": (41, 60, 65, 69),
    "C/G": (43, 60, 64, 67),
    "G": (43, 59, 62, 67),
}


def classes(notes):
    return [pretty_midi.note_name_to_number(f"{note}4") % 12 for note in notes.split()]


@pytest.mark.parametrize(
    ("name", "notes", "bass"),
    [
        ("Am", "A C E", "A"),
        ("F#m7", "F# A C# E", "F#"),
        ("Bb", "Bb D F", "Bb"),
        ("C/G", "C E G", "G"),
        ("Gsus4", "G C D", "G"),
        ("bbm", "Bb Db F", "Bb"),
        ("E♭Maj7", "Eb G Bb D", "Eb"),
        ("Bm7(b5)", "B D F A", "B"),
        ("D6/9", "D E F# A B", "D"),
        ("Cb5", "B F#", "B"),
        ("A:min/b3", "A C E", "C"),
    ],
)
def test_chords_as_musicians_write_them(name, notes, bass):
    assert parse_chord(name) == (tuple(classes(notes)), *classes(bass))


@pytest.mark.parametrize(
    "text", ["Am F C", "Am,F, C", "| Am | F | C |", "Am - F - C", ["Am", "F C"]]
)
def test_chords_are_split_at_spaces_commas_and_bars(text):
    assert split_chords(text) == ["Am", "F", "C"]


@given(st.text("ABCGHabm#/7:(|, \n", max_size=8))
def test_any_text_is_chords_or_one_line(text):
    try:
        lines = Wishes.checked(None, text).chords
    except MsdmError as error:
        lines = str(error).splitlines()
        assert len(lines) == 1
    assert lines


def test_cues_follow_the_score_and_are_zero_outside_it():
    score = Score([(1.0, 4), (1.5, 1), (2.5, 2)], [(1.5, 2.0, "C/G")])
    tempo, beat, chord, _ = score.cues(0.5, 2_500 * TICK, 1000 * TICK, semitones=2)  # a tick a ms
    np.testing.assert_allclose(tempo[[100, 750, 1500, 2200]], [0, 2, 1, 0])
    np.testing.assert_allclose(beat[[100, 750, 1500]], [0, 3.5, 0.5], atol=2e-3)
    assert np.flatnonzero(chord.any(axis=1))[[0, -1]].tolist() == [1000, 1499]
    assert {note: chord[1200, note] for note in np.flatnonzero(chord[1200])} == {2: 1, 6: 1, 9: 2}


def test_a_written_list_starts_at_zero_and_repeats():
    score, summary = plan(Wishes.checked(120, "Am F"), 0, 0, seconds=5)
    assert score.beats[:5] == [(0, 1), (0.5, 2), (1, 3), (1.5, 4), (2, 1)]
    assert score.chords[:3] == [(0, 2, "Am"), (2, 4, "F"), (4, 6, "Am")]
    assert summary == 'tempo 120, chords "Am F"'


def test_what_is_not_given_is_drawn_from_the_seed():
    summaries = [plan(Wishes(), seed, 0, 5).summary for seed in (0, 0, 1, 2)]
    assert len(set(summaries)) == 3
    assert summaries[0].count("(drawn)") == 2
    assert plan(Wishes(tempo=99), 0, 0, 5).summary.split(", ")[1] == summaries[0].split(", ")[1]


def piano(beat, offset=0.0):
    """A chord on every beat."""
    song = pretty_midi.PrettyMIDI(initial_tempo=60 / beat)
    song.instruments.append(pretty_midi.Instrument(0))
    for count in range(24):
        start = offset + count * beat
        for pitch in list(VOICINGS.values())[count // 4 % 4]:
            song.instruments[0].notes.append(pretty_midi.Note(90, pitch, start, start + 0.9 * beat))
    return song


def test_midi_gives_its_beats_and_chords_in_the_new_key():
    score = score_of(piano(0.5), start=1.25, seconds=6, key=2)
    assert score.beats[:3] == [(-0.25, 3), (0.25, 4), (0.75, 1)]
    assert [name for _, _, name in score.chords] == ["Bm", "G", "D/A", "A"]
    assert score_of(piano(0.5, offset=0.2), 0, 6, 0) == Score()  # played off its own grid


def test_the_beat_and_chords_are_heard_in_audio():
    audio = piano(0.6, offset=0.35).synthesize(RATE).astype("f")
    score, summary = plan(Wishes(), 0, 0, len(audio) / RATE, {"piano": audio}, RATE)
    assert summary.count("(heard)") == 2
    lines = np.array([time for time, number in score.beats if number == 1 and 0 < time < 12])
    np.testing.assert_allclose(lines, 0.35 + 2.4 * np.arange(5), atol=0.015)
    assert [name for start, _, name in score.chords if start > 0][:4] == ["Am", "F", "C", "G"]


@pytest.mark.parametrize(("rate", "sway"), [(RATE, 0), (44_100, 0), (RATE, 0.06)])
def test_the_beat_is_found_in_a_syncopated_band_that_may_drift(rate, sway):
    def when(beat):
        return 0.2 + 0.55 * beat + sway * np.sin(beat / 5)

    band = pretty_midi.Instrument(0)
    for bar in range(0, 36, 4):
        for pitch, beats in {40: (0, 1, 2, 3), 64: (0, 0.75, 1.5, 2, 2.75, 3.5)}.items():
            starts = when(bar + np.array(beats))
            band.notes += [pretty_midi.Note(90, pitch, start, start + 0.2) for start in starts]
    found = find_beats(band.synthesize(rate, scipy.signal.sawtooth).astype("f"), rate)
    np.testing.assert_allclose(found[found > 0][:36], when(np.arange(36)), atol=0.02)


@pytest.mark.parametrize("audio", [np.zeros(5 * RATE), np.ones(1), np.sin(np.arange(9_000))])
def test_silence_and_a_moment_of_sound_have_no_beat(audio):
    assert len(find_beats(audio.astype("f"), RATE)) == 0


def test_a_timbre_holds_each_bands_power_and_how_much_of_the_time_it_sounds():
    noise = np.random.default_rng(0).normal(0, 0.1, 1 << 18)  # 5 bels above the floor
    steady, halting, silent = timbres.describe(
        np.stack([noise, noise * (np.arange(1 << 18) < 1 << 17), 0 * noise])
    )
    np.testing.assert_allclose(steady[:, 0], 5, atol=0.06)
    np.testing.assert_allclose(halting[-1], [5 - np.log10(2), 2.5], atol=0.02)
    assert not silent.any()


def test_a_palette_holds_only_stems_that_were_heard():
    noise = np.random.default_rng(0).normal(0, 0.1, 1 << 14)
    songs = [np.outer(gains, noise) for gains in ([1, 0.01, 0], [0.1, 0.1, 0])]
    palette = timbres.collect(songs, 3, band=np.array([True, False, False]))
    np.testing.assert_allclose(palette[..., -1, 0], [[5, 3, 5], [3, 3, 3], [0, 0, 0]], atol=0.05)


def test_a_song_draws_a_band_that_played_together():
    noise = np.random.default_rng(0).normal(0, 0.1, 1 << 14)
    line_ups = [1, 1, 1], [1, 0, 0], [0.1, 0.1, 0], [1, 1, 0]
    songs = [np.outer(gains, noise) for gains in line_ups]
    palette = timbres.collect(songs, 2, band=np.array([True, True, False]))
    drawn = {tuple(timbres.draw(palette, seed, 0)[:, -1, 0].round()) for seed in range(20)}
    assert drawn == {(3, 3, 5), (5, 5, 5)}


def test_annotation_files(tmp_path):
    score = Score([(0.5, 4), (1.0, 1)], [(1.0, 3.0, "F#m7")])
    write_score(tmp_path, score)
    assert read_score(tmp_path) == score
    (tmp_path / "chords.lab").write_text("0 1 N\r\n1 2 A:min\r\n\r\n2 3 H", encoding="utf-16")
    with pytest.raises(MsdmError, match=r"chords\.lab: line 4: 'H' is not a chord"):
        read_score(tmp_path)
