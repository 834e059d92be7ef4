"""Stems as people name and arrange them, and damage that must not pass in silence."""

import json
import uuid
from pathlib import Path

import av
import numpy as np
import pytest
from helpers import STEMS, no_room_beyond, tone, write, write_track

from msdm_jax import MsdmError
from msdm_jax.audio import decode
from msdm_jax.datasets import folders, layouts, store
from msdm_jax.datasets.names import read_name
from msdm_jax.datasets.sources import Source
from msdm_jax.datasets.stems import together

SIX = (*STEMS, "vocals", "other")


def found(root, stems=SIX):
    """Returns the names of the files that were found, by track and stem."""
    names = {}
    for track in layouts.find_recordings(root, stems).tracks:
        names[track.name] = {}
        for stem, streams in track.streams.items():
            names[track.name][stem] = [stream.path.stem for stream in streams]
    return names


def read(folder, **options):
    stems = folders.open_stems(folder, STEMS, **options)
    return {name: stem.read() for name, stem in stems.items()}


def touch(root, *names, seconds=0.01):
    for name in names:
        write(root / f"{name}.wav", tone(100, seconds))


@pytest.mark.parametrize(
    ("stem", "names"),
    {
        "vocals": "Vocal; 07_LeadVox2; backing vocals L; Piano Man - Voice; Bass_(Vocals)_Drum_Net",
        "bass": "02 BASS; Bass Guitar; 09_BassDI; Bass (take 3); Big Drums - Bass; bass - Help",
        "drums": "Drum; bass drum; 01_KickIn; my.song.drums; Help [Drums]; 1_Help_(Drums)",
        "guitar": "guitar 2; Guitars; ElecGtr1; acoustic-guitar-left; Été guitar",
        None: "Piano Man; Bass Clarinet; bassoon; no vocals; Help (No Drums); guitar & piano; 12;"
        " guitar_piano; Help_(Instrumental)_Kim_Vocal_2; Guitar - Instrumental; Bass - No Drums; ",
    }.items(),
)
def test_names_as_people_and_programs_write_them(stem, names):
    for name in names.split("; "):
        assert getattr(read_name(name, SIX), "stem", None) == stem, name


def test_a_models_own_stems_come_before_the_usual_ones():
    stems = ["kick", "lead_vocals", "vocal", "strings"]
    names = ["01 Kick In", "Lead Vocals 2", "Backing Vox", "String 1"]
    assert [read_name(name, stems).stem for name in names] == stems


def test_the_files_of_a_stem_are_summed_and_every_choice_is_told(tmp_path, capsys):
    write(tmp_path / "Gtr 1.wav", tone(100), subtype="FLOAT")
    write(tmp_path / "Gtr 2.wav", [tone(300), 0 * tone(300)], subtype="FLOAT")
    touch(tmp_path, "drums", "Kick", "Rhodes", "Vox", "mixture")
    stems = read(tmp_path, whole=False)
    np.testing.assert_allclose(stems["guitar"], [tone(100) + tone(300), tone(100)], atol=1e-7)
    said = capsys.readouterr().out
    assert "guitar = Gtr 1.wav + Gtr 2.wav" in said
    left_out = [Path(line.split(": ")[0]).stem for line in said.splitlines() if "left out" in line]
    assert (list(stems), left_out) == (["guitar", "drums"], ["Rhodes", "Vox", "Kick"])
    with pytest.raises(MsdmError, match=r"Rhodes\.wav: not named after a stem"):
        read(tmp_path)  # A whole song would lose it.

    (tmp_path / folders.RULES).write_text(
        "# mine\r\nrho* = Piano\r\nGtr 2.wav=none\nVox=none", "utf-16"
    )
    stems = read(tmp_path)
    assert (stems["guitar"].shape[0], "piano" in stems) == (1, True)
    write(tmp_path / "Gtr 1.flac", tone(100))
    with pytest.raises(MsdmError, match="keep only one"):
        read(tmp_path)


@pytest.mark.parametrize(
    "pair",
    [
        *("guitar.L guitar.R", "Gtr_Left Gtr_Right", "01_Guitar(L) 02_Guitar(R)", "L_gtr R_gtr"),
        *("Right_Now-guitar-l Right_Now-guitar-r", "guitar/take.L guitar/take.R"),
    ],
)
def test_left_and_right_files_are_channels(tmp_path, pair):
    stereo = np.stack([tone(100), tone(300, level=0.03)])
    for name, channel in zip(pair.split(), stereo, strict=True):
        write(tmp_path / f"song/{name}.wav", channel, subtype="FLOAT")
    touch(tmp_path / "song", "bass/x" if "/" in pair else "bass", seconds=0.5)
    np.testing.assert_array_equal(read(tmp_path / "song")["guitar"], stereo)
    (track,) = layouts.find_recordings(tmp_path, STEMS).tracks
    np.testing.assert_allclose(track.read(["guitar"], 22_050)[0], stereo.mean(axis=0), atol=1e-7)


def test_only_two_mono_files_make_a_pair(tmp_path):
    touch(tmp_path, "bass L", "piano.L", "piano.R")
    for side in "LR":
        write(tmp_path / f"guitar {side}.wav", [tone(100)] * 2)
    stems = read(tmp_path)
    assert len(stems["bass"]) == 1
    np.testing.assert_allclose(stems["guitar"], [2 * tone(100)] * 2, atol=1e-4)
    write(tmp_path / "piano.wav", [tone(100)] * 2)
    with pytest.raises(MsdmError, match=r"piano\.wav: its left and right lie beside it"):
        folders.open_stems(tmp_path, STEMS)


@pytest.mark.parametrize(
    ("kept", "parts"),
    [
        ("Demo Drums", "Demo Kick; Demo Snare; Demo Drums Room"),
        ("01 Drums.L; 01 Drums.R", "02 Kick In; Drums - Room"),
        ("Demo - Drum Bus", "Demo - Kick; Demo - Electric Drums"),
        ("Guitar Bus", "Guitar 1; Lead Guitar"),
        ("drums/Demo Drums; bass/a", "drums/Kick; drums/Snare"),
        ("Kick; Snare; Drums Room; Electric Drums", ""),
    ],
)
def test_a_bus_stands_for_its_parts(tmp_path, capsys, kept, parts):
    touch(tmp_path, *filter(None, f"{kept}; {parts}".split("; ")))
    used = {path for stem in folders.open_stems(tmp_path, STEMS).values() for path in stem.paths}
    assert used == {tmp_path / f"{name}.wav" for name in kept.split("; ")}
    assert capsys.readouterr().out.count("holds all the") == parts.count(";") + bool(parts)


def broadcast(path, stamp, seconds, rate=8000):
    """A steady level, with a time stamp in seconds unless that is None."""
    if stamp is None:
        return write(path, np.full(seconds * rate, 0.5), rate)
    with av.open(str(path), "w", options={"write_bext": "1"}) as container:
        container.metadata["time_reference"] = str(stamp * rate)
        track = container.add_stream("pcm_s24le", rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.full((1, seconds * rate), 0.5, "f"), "flt", "mono")
        frame.rate, frame.pts = rate, 0
        container.mux([*track.encode(frame), *track.encode()])
    return path


@pytest.mark.parametrize(
    ("bass", "drums", "entry"),
    [
        ((3602, 1), (3600, 3), 2),
        ((1, 3), (0, 3), 0),  # Stems of one length start together.
        ((50_403, 3), (50_400, 3), 0),
        ((50_403, 2), (50_400, 3), "bass.wav: its time stamp is 3 s after"),
        ((None, 1), (3600, 3), 0),
        ((40_000, 3), (30_000, 3), 0),  # the times of day at which whole stems were exported
        ((3602, 1), (None, 3), "drums.wav: has no time stamp"),
        ((3600, 1), (0, 3), "bass.wav: its time stamp is 3600 s after"),
    ],
)
def test_time_stamps_place_stems(tmp_path, bass, drums, entry):
    broadcast(tmp_path / "bass.wav", *bass, rate=16_000)
    broadcast(tmp_path / "drums.wav", *drums)
    if isinstance(entry, str):
        with pytest.raises(MsdmError, match=entry):
            folders.open_stems(tmp_path, STEMS)
        return
    song = np.concatenate(list(together(folders.open_stems(tmp_path, STEMS))), axis=-1)[:, 0]
    (track,) = layouts.find_recordings(tmp_path, STEMS).tracks
    for audio in song, track.read(STEMS[:2], 16_000):
        assert audio.shape == (2, 16_000 * 3)
        assert (np.argmax(audio > 0.25, axis=1) / 16_000).tolist() == [entry, 0]


def test_a_known_stem_is_placed_by_its_songs_time_stamp(tmp_path):
    song = decode.probe(broadcast(tmp_path / "song.wav", 3600, 3))
    broadcast(tmp_path / "bass.wav", 3602, 1)
    broadcast(tmp_path / "drums.wav", 0, 3)
    stems = read(tmp_path, song=song, whole=False)
    assert [np.argmax(audio > 0.25) / 8000 for audio in stems.values()] == [2, 0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1.wav = bas", "'bas' is no stem"),
        ("l.wav = bass", "'l.wav' matches no file"),
        ("0.wav = bass", "an earlier line says"),
    ],
)
def test_a_faulty_rule_is_refused_by_its_line(tmp_path, line, cause):
    touch(tmp_path, "a/0", "a/1", "b/2")
    (tmp_path / "stem-names.txt").write_text(f"0.wav = Drum\n2 = vocals\n{line}\n")
    with pytest.raises(MsdmError, match=f"stem-names.txt: line 3: {cause}"):
        layouts.find_recordings(tmp_path, STEMS)


def test_stems_in_a_subfolder_are_not_dropped_in_silence(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    touch(tmp_path, "bass", "old/bass")
    assert list(folders.open_stems(Path(), STEMS)) == ["bass"]
    assert "old: a folder that is not read" in capsys.readouterr().out
    touch(tmp_path, "drums/kick")
    with pytest.raises(MsdmError, match="drums: a folder that is not read"):
        folders.open_stems(tmp_path, STEMS)


def test_songs_that_share_a_folder_are_kept_apart(tmp_path):
    touch(tmp_path, *(f"{song}_{stem}_net" for song in ("one", "two") for stem in STEMS[:2]))
    assert found(tmp_path) == {
        song: {stem: [f"{song}_{stem}_net"] for stem in STEMS[:2]} for song in ("one", "two")
    }
    with pytest.raises(MsdmError, match="several songs"):
        read(tmp_path)


def test_a_song_may_have_a_folder_for_each_stem(tmp_path):
    touch(tmp_path / "x", "drums/a", "drums/b", "bass/c", "wind/d", "guitar/e")
    touch(tmp_path / "y", "bass/bass", "vocals/f")
    assert found(tmp_path, ["bass", "drums", "vocals", "other"]) == {
        "x": {"bass": ["c"], "drums": ["a", "b"], "other": ["e", "d"]},
        "y": {"bass": ["bass"], "vocals": ["f"]},
    }
    assert list(read(tmp_path / "x", whole=False)) == ["bass", "drums", "guitar"]


def test_moisesdbs_names_make_a_song_wherever_it_lies(tmp_path):
    touch(tmp_path, f"bass/{uuid.UUID(int=1)}")
    touch(tmp_path, f"drums/{uuid.UUID(int=2)}", seconds=0.1)
    assert list(found(tmp_path)[tmp_path.name]) == ["bass", "drums"]


def test_folders_of_unrelated_recordings_are_not_taken_for_a_song(tmp_path):
    touch(tmp_path, "bass/a", "drums/b", "guitar/amp/Bass 1", "guitar/amp/guitar 2")
    touch(tmp_path, "pairs/bass/c", "pairs/bass/d", "pairs/piano/c", "pairs/piano/d")
    touch(tmp_path, "loose/bass/e", "songs/Piano/01 Bass", "songs/Piano/02 Drums")
    touch(tmp_path, "loose/piano/f", seconds=0.1)
    assert {name: " ".join(stems) for name, stems in found(tmp_path).items()} == {
        **dict(a="bass", b="drums", c="bass piano", d="bass piano", e="bass", f="piano"),
        **{"Bass 1": "guitar", "guitar 2": "guitar", "Piano": "bass drums"},
    }


def test_outliers_are_named_and_set_no_level(msdm, tmp_path):
    at = np.arange(11_025) == 4410
    faults = dict(a=0, b=0, hot=3 * at, spike=1e5 * at, huge=1e30 * at, loud=tone(50, level=3000))
    for name, fault in faults.items():
        write(tmp_path / f"in/train/{name}/drums.wav", tone(100) + fault, subtype="FLOAT")
    write_track(tmp_path / "in/valid/c")
    said = msdm("--mode=prepare", "--input=in")
    assert "spike/drums.wav: reaches 1e+05 at 0.20 s" in said
    named = [line.split()[1].split("/train/")[-1] for line in said.splitlines()[3:]]
    assert named == ["huge/drums.wav:", "spike/drums.wav:", "loud:"]
    assert Source(store.Split(Path("data/slakh"), "train"), STEMS).level < 0.08

    path = Path("data/slakh/msdm.json")  # as release 0.1 stored a sample of 1e30
    manifest = json.loads(path.read_text())
    manifest["tracks"]["train"][0]["levels"][1] = np.inf
    path.write_text(json.dumps(manifest))
    source = Source(store.Split(path.parent, "train"), STEMS)
    assert source.levels.any(axis=1).tolist() == [False, True, True, False]


def test_preparing_without_room_gets_one_line_and_resumes(msdm, tmp_path):
    write_track(tmp_path / "in/a", seconds=8)
    with no_room_beyond(100_000):
        msdm("--mode=prepare", "--input=in", fails="File too large")
    assert "train: 1 tracks" in msdm("--mode=prepare", "--input=in")
