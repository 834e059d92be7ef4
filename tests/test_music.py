"""Chords and beats: as typed, as MIDI and audio imply them, and as cues."""

import mir_eval
import numpy as np
import pretty_midi
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from msdm_jax import MsdmError
from msdm_jax.songs.music import timbres
from msdm_jax.songs.music.annotations import read_score, write_score
from msdm_jax.songs.music.beats import find_beats
from msdm_jax.songs.music.charts import read_chart
from msdm_jax.songs.music.chords import parse_chord
from msdm_jax.songs.music.cues import TICK
from msdm_jax.songs.music.from_midi import score_of
from msdm_jax.songs.music.plans import Controls, plan
from msdm_jax.songs.music.score import Score

RATE = 22_050
VOICINGS = {
    "Am": (45, 60, 64, 69),
    "F": (41, 60, 65, 69),
    "C/G": (43, 60, 64, 67),
    "G": (43, 59, 62, 67),
}


def pitch_classes(notes):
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
        ("F:maj(9)", "F G A C", "F"),
        ("F(9)", "F G A C", "F"),
        ("B:min7(*5)/b7", "B D A", "A"),
        ("G:(1,5)", "G D", "G"),
        ("E:sus4(b7,9)/9", "E F# A B D", "F#"),
        ("Abb:maj", "G B D", "G"),
        ("C:aug7(9)", "C D E G# Bb", "C"),
        ("C:maj11", "C D E F G B", "C"),
        ("Fmaj13", "F A C D E", "F"),
        ("Am13", "A C E F# G", "A"),
        ("D7b13", "D F# A Bb C", "D"),
        ("C7(b9,#9)", "C Db Eb E G Bb", "C"),
        ("Cmaj7#11", "C E F# G B", "C"),
        ("G7alt", "G Ab Bb B Db Eb F", "G"),
        ("Cm(maj7)", "C Eb G B", "C"),
        ("Cdim7", "C Eb F# A", "C"),
        ("C11", "C D F G Bb", "C"),
        ("C7no3", "C G Bb", "C"),
    ],
)
def test_chords_as_musicians_write_them(name, notes, bass):
    assert parse_chord(name) == (tuple(pitch_classes(notes)), *pitch_classes(bass))


@pytest.mark.parametrize(
    "text", ["Am F C", "Am,F, C", "| Am | F | C |", "Am - F - C", ["Am", "F C"]]
)
def test_chords_are_split_at_spaces_commas_and_bars(text):
    assert read_chart(text) == ["Am", "F", "C"]


@pytest.mark.parametrize(
    ("text", "bars"),
    {
        "| D A | Bm G |": ["D A", "Bm G"],
        "D A | % |\r\n| G / / A ||": ["D A", "D A", "G G G A"],
        "|: D | A :| G - - A |": ["D", "A", "D", "A", "G G G A"],
        "D % n.c. A7(b9, b13)": ["D", "D", "N", "A7(b9,b13)"],
        "D-Bm7-5-E-7b5\N{EN DASH}A- G": ["D", "Bm7-5", "E-7b5", "A-", "G"],
        "D b G e/G": ["D", "Bm", "G", "Em/G"],
        "d-bm-g-a7": ["D", "Bm", "G", "A7"],
    }.items(),
)
def test_charts_as_musicians_type_them(text, bars):
    assert read_chart(text) == bars


@pytest.mark.parametrize(
    ("text", "cause"),
    {
        "d g a": "Write D or Dm",
        "D Bm e": "Write E or Em",
        "% D": "nothing does",
        "D / / A": "bar lines",
        "D7x": "unknown kind",
        7: "must be text",
    }.items(),
)
def test_an_unclear_chart_draws_a_question(text, cause):
    with pytest.raises(MsdmError, match=cause):
        read_chart(text)


def test_chords_share_a_bar_on_its_beats():
    score, summary = plan(Controls.checked(60, "| D A | N.C. | G |", 3), 0, 0, seconds=9)
    assert score.chords[:4] == [(0, 2, "D"), (2, 3, "A"), (6, 9, "G"), (9, 11, "D")]
    assert [number for _, number in score.beats[:5]] == [1, 2, 3, 1, 2]
    assert summary == 'tempo 60, meter 3, chords "D A | N.C. | G"'
    for meter in (1, 13, 3.5, "3"):
        with pytest.raises(MsdmError, match="meter"):
            Controls.checked(None, None, meter)


@settings(max_examples=300)
@given(st.text("ABCGHNabm#/79:(|%-., \n", max_size=8))
def test_any_text_is_chords_or_one_line(text):
    try:
        lines = Controls.checked(None, text).chords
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
    score, summary = plan(Controls.checked(120, "Am F"), 0, 0, seconds=5)
    assert score.beats[:5] == [(0, 1), (0.5, 2), (1, 3), (1.5, 4), (2, 1)]
    assert score.chords[:3] == [(0, 2, "Am"), (2, 4, "F"), (4, 6, "Am")]
    assert summary == 'tempo 120, chords "Am F"'


def test_what_is_not_given_is_drawn_from_the_seed():
    summaries = [plan(Controls(), seed, 0, 5).summary for seed in (0, 0, 1, 2)]
    assert len(set(summaries)) == 3
    assert summaries[0].count("(drawn)") == 2
    assert plan(Controls(tempo=99), 0, 0, 5).summary.split(", ")[1] == summaries[0].split(", ")[1]


def piano(beat, offset=0.0, meter=4):
    """Returns a song with a chord on every beat, which changes with every bar."""
    song = pretty_midi.PrettyMIDI(initial_tempo=60 / beat)
    song.instruments.append(pretty_midi.Instrument(0))
    for count in range(24):
        start = offset + count * beat
        for pitch in list(VOICINGS.values())[count // meter % 4]:
            song.instruments[0].notes.append(pretty_midi.Note(90, pitch, start, start + 0.9 * beat))
    return song


def test_midi_gives_its_beats_and_chords_in_the_new_key():
    score = score_of(piano(0.5), start=1.25, seconds=6, key=2)
    assert score.beats[:3] == [(-0.25, 3), (0.25, 4), (0.75, 1)]
    assert [name for _, _, name in score.chords] == ["Bm", "G", "D/A", "A"]
    assert score_of(piano(0.5, offset=0.2), 0, 6, 0) == Score()  # played off its own grid


def test_the_beat_and_chords_are_heard_in_audio():
    audio = piano(0.6, offset=0.35).synthesize(RATE).astype("f")
    score, summary = plan(Controls(), 0, 0, len(audio) / RATE, {"piano": audio}, RATE)
    assert summary.count("(heard)") == 2
    lines = np.array([time for time, number in score.beats if number == 1 and 0 < time < 12])
    np.testing.assert_allclose(lines, 0.35 + 2.4 * np.arange(5), atol=0.015)
    assert [name for start, _, name in score.chords if start > 0][:4] == ["Am", "F", "C", "G"]


@pytest.mark.parametrize("tempo", [None, 100])
def test_written_chords_begin_with_the_first_bar_that_is_played(tempo):
    audio = piano(0.6, offset=4.1).synthesize(RATE).astype("f")
    controls = Controls.checked(tempo, "D E F")
    score, _ = plan(controls, 0, 0, len(audio) / RATE, {"piano": audio}, RATE)
    start, _, name = next(chord for chord in score.chords if chord[0] > 3)
    assert (start, name) == (pytest.approx(4.1, abs=0.02), "D")


@pytest.mark.parametrize("tempo", [None, 150])
def test_a_waltz_is_heard_in_three_and_goes_on_beyond_what_is_heard(tempo):
    audio = piano(0.4, meter=3).synthesize(RATE).astype("f")[: round(9.6 * RATE)]
    score, summary = plan(Controls(tempo), 0, 0, 30, {"piano": audio}, RATE)
    assert "meter 3 (heard)" in summary
    chords = [chord for chord in score.chords if chord[1] > 0.1][:24]
    assert [name for _, _, name in chords] == ["Am", "F", "C", "G"] * 6
    np.testing.assert_allclose([chord[0] for chord in chords], 1.2 * np.arange(24), atol=0.1)


@pytest.mark.parametrize(
    ("stem", "flags"), [("vocals", "--tempo or --chords"), ("guitar", "--chords")]
)
def test_what_a_single_line_leaves_open_is_called_a_guess(stem, flags):
    line = piano(0.5).instruments[0]
    line.notes = line.notes[::4]
    audio = line.synthesize(RATE, scipy.signal.sawtooth).astype("f")
    summary = plan(Controls(), 0, 0, len(audio) / RATE, {stem: audio}, RATE).summary
    assert summary.endswith(f'" (guessed); to replace a guess, give {flags}')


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


@pytest.mark.parametrize(
    "text",
    [
        "0.5 4\n1 1\n1.5 2\n2 3",
        "0,5\t4\n1,0\t1\n1,5\t2\n2,0\t3",
        "sep=;\nBeat;Time (s)\n4;0,5\n1;1\n\n2;1,5\n3;2\n;",
        'time,label\n0.5,"7.4"\n1.0,"8.1"\n1.5,"8.2"\n2.0,"8.3"',
        "# by a tracker\n5e-01 4.0e+00\n1e+00 1.0e+00\n1.5e+00 2.0e+00\n2e+00 3.0e+00",
        "0.5 0.5 4\n1.0 1.0 1\n1.5 1.5 2\n2.0 2.0 3",
        "0.5 1 4\n1 2 1\n1.5 2 2\n2 2 3",
        ",time,beat\n0,0.5,4\n1,1.0,1\n2,1.5,2\n3,2.0,3",
        "Beat times\n0.5 4 1\n1 1 2\n1.5 2 2\n2 3 2",
        "0:00.5,4\n0:01,1\n0:01.5,2\n0:02,3",
        "0.5\n1.0\n1.5\n2.0",
        "0.5\t0.5\t\n1.0\t1.0\t\n1.5\t1.5\t\n2.0\t2.0\t",
        "Zeit\n0,5\n1\n1,5\n2",
    ],
)
def test_beat_files_as_trackers_and_spreadsheets_write_them(tmp_path, text):
    (tmp_path / "beats.txt").write_text(text)
    (tmp_path / "Chords.csv").write_text('chord;end time;start\n"C:maj(9,11)";3,0;1\nN;4;3')
    beats = [(0.5, 4), (1, 1), (1.5, 2), (2, 3)]
    assert read_score(tmp_path) == Score(beats, [(1, 3, "C:maj(9,11)")])


@pytest.mark.parametrize(
    "text",
    [
        "0 2 Am 0.93\n3 4 F♯m 0.5",
        "0 2 Am\n3 4 F♯m the last chorus",
        "1\t0\t2\tAm\n2\t3\t4\tF♯m",
        "0,2,verse,Am\n3,4,chorus,F♯m",
        "My Song\nKey: Am\n0 2 Am\n3 4 F♯m",
        "start,end,chord,confidence\n0,2,Am,0.9\n3,4,F♯m,0.8",
        "start;end;key;chord;remark\n0;2;C;Am;\n3;4;A;F♯m;with a capo",
        "time,duration,value,confidence\n0,2,Am,1\n3,1,F♯m,1",
        "Take 2\nbar,chord,start,end\n1,Am,0,2\n2,F♯m,3,4",
    ],
)
def test_a_chord_table_may_have_other_columns(tmp_path, text):
    (tmp_path / "chords.lab").write_text(text, encoding="utf-8")
    assert read_score(tmp_path).chords == [(0, 2, "Am"), (3, 4, "F♯m")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_lone_sign_in_a_chord_file_keeps_its_meaning(tmp_path, encoding):
    (tmp_path / "chords.lab").write_text("0 2 Am\n2 4 F♯m\n4 6 G\n6 8 C\n", encoding=encoding)
    assert [name for _, _, name in read_score(tmp_path).chords] == ["Am", "F♯m", "G", "C"]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("beats.txt", "500 1\n1000 2", "must be in seconds"),
        ("beats.txt", "0.5 1\nsoon 2", "line 2 is not seconds"),
        ("beats.txt", "1.0 1\nNaN 2", "line 2 is not seconds"),
        ("beats.txt", "1.0 1\n0.5 2", "line 2: the beat is no later"),
        ("beats.txt", "0.5 1\n1.0 0\n1.5 0", "no column counts"),
        ("beats.txt", "O.5 1\n1.0 2\n1.5 3", "line 1 does not begin with a time"),
        ("beats.txt", "Beats\n0.5s\n1.0\n1.5", "line 2 does not begin with a time"),
        ("beats.txt", "NaN\n1.0\n1.5", "line 1 does not begin with a time"),
        ("beats.txt", "#VALUE!\n1.0\n1.5", "line 1 does not begin with a time"),
        ("beats.txt", "about 0.5 1\n1.0 2\n1.5 3", "line 1 does not begin with a time"),
        ("beats.txt", "soon 1\n1.0 2\n1.5 3", "line 1 does not begin with a time"),
        ("beats.txt", "time,beat\n?,1\n1.0,2\n1.5,3", "line 2 is not seconds"),
        ("chords.lab", "start 2 Am\n2 4 F", "line 1 does not begin with a time"),
        ("chords.lab", "zero Am\n2 F\n4 G", "line 1 does not begin with a time"),
        ("chords.lab", "0..0 2 Am", "line 1 does not begin with a time"),
        ("chords.lab", "chord,start,end\nAm,x,2\nF,2,4", "line 2 is not start, end and chord"),
        ("chords.lab", "0 2 A min\n2 4 F maj", "'min' may belong to the chord"),
        ("chords.lab", "0 2 Am\n2 4 F G\n4 6 C", "'G' may belong to the chord"),
        ("chords.lab", "0 2 Am A\n2 4 F B", "several columns hold chords"),
        ("chords.lab", "0 Am 2\n3 F 4", "column 3 may hold the ends"),
        ("chords.lab", "0 0.5 Am\n1 2.5 F\n2 4.5 G", "unclear which columns"),
        ("chords.lab", "start,end,key,chord\n0,2,C,vi\n2,4,C,IV", "'vi' is not a chord"),
        ("beats.txt", "time,beat\n0.5,1\n,2", "line 3 has other columns"),
        ("beats.txt", "one\ntwo", "no line begins with a time"),
        ("chords.lab", "4 2 C", "ends before it starts"),
    ],
)
def test_a_file_that_cannot_be_understood_names_its_fault(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(MsdmError, match=cause):
        read_score(tmp_path)


@settings(max_examples=200)
@given(st.from_regex(mir_eval.chord.CHORD_RE).map(str.strip).filter(lambda name: name not in "NX"))
def test_every_label_of_hartes_grammar_is_read(name):
    tones, bass = parse_chord(name)
    assert bass in tones
