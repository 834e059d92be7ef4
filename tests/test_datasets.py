"""Each layout on small files of its own, then the store."""

import contextlib
import ctypes.util
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import av
import joblib
import numpy as np
import pretty_midi
import psutil
import pytest
import yaml
from helpers import ROOT, STEMS, no_room_beyond, tone, write, write_track

from msdm_jax import MsdmError, load_config
from msdm_jax.datasets import folders, layouts, store, workers
from msdm_jax.datasets.prepare import Input, prepare
from msdm_jax.datasets.sources import open_sources
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.songs.midi import synthesizer
from msdm_jax.storage.lock import exclusive

MUSDB = ("bass", "drums", "other", "vocals")


def stored(split, name="slakh"):
    data = store.Split(Path("data") / name, split)
    return {track.name: data.read(i, 0, track.samples) for i, track in enumerate(data.tracks)}


def pitches(audio, rate=22_050):
    """Each stem's strongest frequency, or 0 for silence."""
    return np.round(np.abs(np.fft.rfft(audio)).argmax(axis=1) * rate / audio.shape[1], -1).tolist()


def slakh_track(folder, song, rate=44_100, suffix=".flac"):
    programs = {"S00": 30, "S01": 128, "S03": 0, "S04": 4, "S05": 48, "S06": 33}
    for name, hertz in {"S00": 300, "S01": 200, "S03": 400, "S04": 400, "S05": 900}.items():
        write(folder / "stems" / (name + suffix), tone(hertz, rate=rate), rate)
    write(folder / f"mix{suffix}", tone(50, rate=rate), rate)
    stems = {
        k: dict(program_num=v, is_drum=v == 128, audio_rendered=False) for k, v in programs.items()
    }
    (folder / "metadata.yaml").write_text(
        yaml.dump(dict(UUID=song, audio_dir="/else", stems=stems))
    )


def test_slakh_under_both_splits(msdm, tmp_path):
    for place, song in [
        ("train/Track00001", "a"),
        ("train/Track00002", "c"),
        ("train/Track01900", "d"),
        ("validation/Track01501", "b"),
        ("test/Track01876", "c"),
        ("omitted/Track00357", "a"),
    ]:
        slakh_track(tmp_path / "in" / place, song)
    summary = msdm("--mode=prepare", "--input=in")
    assert "Track00002: its song is also in another split" in summary
    assert "Track00357: omitted" in summary
    assert list(stored("train")) == ["Track00001", "Track01900"]
    audio = stored("test")["Track01876"]
    assert pitches(audio) == [0, 200, 300, 400]
    np.testing.assert_allclose(audio.std(axis=1), np.array([0, 0.1, 0.1, 0.2]) / 2**0.5, atol=1e-3)

    summary = msdm(
        "--mode=prepare", "--input=in", "--config.data.split=paper", "--config.data.name=p"
    )
    assert "leaks" in summary
    assert "S03.flac: known to be white noise" in summary
    assert sorted(stored("train", "p")) == ["Track00001", "Track00002", "Track00357"]
    assert sorted(stored("test", "p")) == ["Track01876", "Track01900"]
    assert "tensorflow" not in sys.modules


def test_babyslakh_with_a_corrupt_track_and_broken_metadata(msdm, tmp_path):
    for number in range(1, 6):
        slakh_track(tmp_path / f"in/Track0000{number}", str(number), 16_000, ".wav")
    (tmp_path / "in/Track00002/stems/S00.wav").write_bytes(b"junk")
    (tmp_path / "in/Track00003/metadata.yaml").write_text("stems: [")
    windows = tmp_path / "in/Track00004/metadata.yaml"
    windows.write_text(windows.read_text(), encoding="utf-16", newline="\r\n")
    legacy = tmp_path / "in/Track00005/metadata.yaml"
    legacy.write_text(legacy.read_text() + "note: Flügel \u2013 café\n", encoding="cp1252")
    summary = msdm("--mode=prepare", "--input=in")
    assert "Track00002/stems/S00.wav: not audio" in summary
    assert "Track00003/metadata.yaml: cannot read" in summary
    assert sorted(stored("train") | stored("validation")) == [
        "Track00001",
        "Track00004",
        "Track00005",
    ]


@pytest.mark.parametrize(
    "pattern", ["slakh2100/{split}/{track}/{stem}.wav", "{stem}_22050/{split}/{track}.wav"]
)
def test_the_authors_layouts(msdm, tmp_path, pattern):
    for split, track in [("train", "Track00001"), ("validation", "Track01501")]:
        for stem, hertz in {"bass": 100, "drums": 200, "piano": 400}.items():
            write(
                tmp_path / "in" / pattern.format(split=split, track=track, stem=stem), tone(hertz)
            )
    msdm("--mode=prepare", "--input=in")
    assert pitches(stored("train")["Track00001"]) == [100, 200, 0, 400]
    assert list(stored("validation")) == ["Track01501"]


def test_the_authors_layout_does_not_leak_a_song_that_slakh_rendered_twice(tmp_path):
    places = "train/Track00001", "train/Track00004", "validation/Track01501", "test/Track01939"
    for seed, place in enumerate(places):
        write_track(tmp_path / place, seed=seed, seconds=0.01)
    for scheme, count in ("leak-free", 1), ("paper", 2):
        tracks = layouts.find_recordings(tmp_path, STEMS, scheme).tracks
        assert [t.name for t in tracks if t.split == "test"] == ["Track01939"]
        training = [t.name for t in tracks if t.split == "train"]
        assert training == ["Track00001", "Track00004"][:count]


def test_musdb_hq_and_compressed(msdm, tmp_path):
    for place in ("train/Leaf - Summerghost", "train/A - B"):
        for row, stem in enumerate((*MUSDB, "mixture"), 1):
            write(
                tmp_path / "in" / place / f"{stem}.wav", [tone(100 * row, rate=44_100)] * 2, 44_100
            )
    (tmp_path / "in/test").mkdir()
    with av.open("in/test/C - D.stem.mp4", "w") as container:
        streams = [container.add_stream("aac", 44_100, layout="mono") for _ in range(5)]
        for stream, hertz in zip(streams, (500, 200, 100, 300, 400), strict=True):
            frame = av.AudioFrame.from_ndarray(tone(hertz, 1, 44_100)[None], "fltp", "mono")
            frame.rate, frame.pts = 44_100, 0
            container.mux([*stream.encode(frame), *stream.encode()])
    assert "skipped" not in msdm("--mode=prepare", "--config=musdb", "--input=in")
    for split, name in [
        ("train", "A - B"),
        ("validation", "Leaf - Summerghost"),
        ("test", "C - D"),
    ]:
        assert pitches(stored(split, "musdb")[name], 44_100) == [100, 200, 300, 400]


def test_a_users_own_untidy_folders(msdm, tmp_path):
    write(tmp_path / "in/my song/BASS.FLAC", tone(100, 1, 48_000), 48_000, format="FLAC")
    write(tmp_path / "in/my song/Piano.ogg", [tone(400, 0.5, 8_000)] * 2, 8_000)
    write(tmp_path / "in/my song/kazoo.wav", tone(900))
    for clutter in (".DS_Store", "._drums.wav"):
        (tmp_path / "in/my song" / clutter).write_bytes(b"\0\5")
    summary = msdm("--mode=prepare", "--input=in")
    assert summary.count("skipped") == 1
    assert "kazoo.wav" in summary
    audio = stored("train")["my song"]
    assert (pitches(audio), audio.shape[1]) == ([100, 0, 0, 400], 22_050)


def test_a_finished_dataset_is_never_replaced(msdm, tmp_path):
    write_track(tmp_path / "one/a")
    write_track(tmp_path / "two/b")
    msdm("--mode=prepare", "--input=one")
    msdm("--mode=prepare", "--input=one")
    msdm("--mode=prepare", "--input=two", fails="prepared from other files")
    msdm("--mode=prepare", "--input=data", fails="no tracks")
    assert list(stored("train")) == ["a"]


def test_a_changed_file_is_prepared_again_but_never_by_two_at_once(msdm, tmp_path):
    path = write(tmp_path / "in/a/bass.wav", tone(100))
    msdm("--mode=prepare", "--input=in")
    before = path.stat()
    write(path, tone(100, level=0.4))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with exclusive(Path("data/slakh"), "preparing"):
        msdm("--mode=prepare", "--input=in", fails="is preparing there already")
    msdm("--mode=prepare", "--input=in")
    assert stored("train")["a"][0].max() == pytest.approx(0.4, abs=1e-3)


@pytest.mark.parametrize(
    "wanted",
    [
        {"train/Test": "train", "train/.38 Band": "train", "valid/Train": "validation"},
        {
            "train/Test/one": "train",
            "train/Queen/two": "train",
            "val/x": "validation",
            "test/Train/three": "test",
        },
        {"Test": "train", "one": "train", "valid/two": "validation"},
        {
            "training/train/one": "train",
            "training/test/two": "test",
            "training/val/x": "validation",
        },
        {"train": "train", "valid": "validation", "test": "test"},
    ],
)
def test_a_songs_name_is_not_a_split(tmp_path, wanted):
    for place in wanted:
        write(tmp_path / "in" / place / "bass.wav", tone(100, 0.01))
    tracks = layouts.find_recordings(tmp_path / "in", STEMS).tracks
    assert {t.folder.relative_to(tmp_path / "in").as_posix(): t.split for t in tracks} == wanted


def test_a_damaged_dataset_gets_one_line(msdm, tmp_path):
    write_track(tmp_path / "in/a")
    msdm("--mode=prepare", "--input=in")
    next(Path("data/slakh").glob("*array_record*")).write_bytes(b"cut short")
    with pytest.raises(MsdmError, match="data/slakh: damaged"):
        stored("train")


def test_an_interrupted_preparation_resumes(tmp_path, monkeypatch):
    for number in range(6):
        write_track(tmp_path / f"in/{number}", seed=number)
    found = layouts.find_recordings(tmp_path / "in", STEMS)
    inputs = [Input(found, tmp_path / "out", store.Form(list(STEMS), 22_050))]
    calls = []
    real = store.write_shard

    def write_shard(*arguments):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(store, "write_shard", write_shard)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)
    with pytest.raises(KeyboardInterrupt):
        prepare(tmp_path / "out", inputs)
    assert not (tmp_path / "out" / store.MANIFEST).exists()
    before = len(calls)
    prepare(tmp_path / "out", inputs)
    assert sum(len(store.Split(tmp_path / "out", s).tracks) for s in ("train", "validation")) == 6
    assert len(calls) - before <= 3


def melody(seed, seconds=3, rate=22_050):
    """Two stems of random notes."""
    pitches = np.random.default_rng(seed).uniform(100, 900, (2, 5 * seconds))
    return [np.concatenate([tone(hertz, 0.2, rate) for hertz in line]) for line in pitches]


def write_song(folder, stems, rate=22_050, suffix=".wav"):
    for name, audio in zip(("bass", "piano"), stems, strict=False):
        write(folder / f"{name}{suffix}", audio, rate)


@pytest.mark.parametrize("links", ["folders", "files"])
def test_splits_may_be_links_into_one_store(tmp_path, links):
    wanted = {"a": "train", "b": "train", "c": "validation", "d": "test"}
    for name, split in [*wanted.items(), ("d", "train")]:
        real = tmp_path / "all" / name
        place = tmp_path / split / name
        write(real / "bass.wav", tone(100, 0.01))
        link, target = (
            (place, real) if links == "folders" else (place / "bass.wav", real / "bass.wav")
        )
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(target)
    (tmp_path / "test/e").symlink_to("../all/e")
    (tmp_path / "all/loop").symlink_to("..")
    found = layouts.find_recordings(tmp_path, STEMS)
    assert sorted((track.name, track.split) for track in found.tracks) == [*wanted.items()]
    assert found.skipped == [
        f"{tmp_path}/test/e: a link that leads nowhere",
        f"{tmp_path}/train/d: the same song is kept as {tmp_path}/test/d",
    ]


def test_no_copy_of_a_held_out_song_is_trained_on(msdm, tmp_path):
    root = tmp_path / "in"
    bass, piano = melody(1)
    write_song(root / "test/one", [bass, piano])
    write_song(root / "valid/two", melody(2))
    write_song(root / "train/two", melody(2))
    write_song(root / "train/louder", [3 * bass, 2 * piano], suffix=".flac")
    write_song(root / "train/lossy", melody(1, rate=44_100), 44_100, ".mp3")
    write_song(root / "train/padded", np.pad([bass, piano], [(0, 0), (30_000, 500)]))
    write_song(root / "train/bass alone", [bass])
    write_song(root / "train/one", melody(3))  # Only its name is held out.
    write_song(root / "train/same bass line", [bass, melody(4)[1]])
    for _ in range(2):
        said = msdm("--mode=prepare", "--input=in")
        assert "skipped louder: the same song is held out, as test/one" in said
        assert said.count("is held out") == 5
        assert list(stored("train")) == ["train/one", "same bass line"]
    np.testing.assert_allclose(stored("train")["same bass line"][0], bass, atol=1e-4)


def test_no_song_that_another_source_holds_out_is_trained_on(msdm, tmp_path):
    for place, seed in {"a/train/x": 1, "a/train/y": 2, "a/val/z": 3, "test/w": 1}.items():
        write_song(tmp_path / place, melody(seed))
    assert "x: the same song is held out, as w" in msdm("--mode=prepare", "--input", "a", "test")
    assert list(stored("train", "slakh/a")) == ["y"]


@pytest.mark.parametrize("has_receipts", [True, False])
def test_a_later_sources_test_song_leaves_training(msdm, tmp_path, monkeypatch, has_receipts):
    monkeypatch.setattr("msdm_jax.datasets.prepare._MAX_SHARDS", 2)
    places = {"mine/train/a": 1, "mine/train/b": 2, "mine/train/c": 3, "mine/val/v": 4}
    for place, seed in {**places, "other/x": 5, "bench/test/t": 1}.items():
        write_song(tmp_path / place, melody(seed))
    msdm("--mode=prepare", "--input", "mine", "other")
    before = stored("train", "slakh/mine")
    shutil.rmtree("mine")
    if not has_receipts:
        shutil.rmtree("data/slakh/mine/receipts")
    line = "a: the same song is held out, as t of the source bench"
    assert line in msdm("--mode=prepare", "--input=bench")
    assert line in Path("data/slakh/mine/skipped.txt").read_text()
    np.testing.assert_equal(stored("train", "slakh/mine"), {name: before[name] for name in "bc"})
    assert list(stored("validation", "slakh/mine")) == ["v"]


def test_held_out_songs_of_one_name_all_count(msdm, tmp_path):
    places = {"a/train/x": 1, "a/train/y": 2, "a/train/z": 3, "a/val/song": 1, "b/test/song": 2}
    for place, seed in places.items():
        write_song(tmp_path / place, melody(seed))
    msdm("--mode=prepare", "--input", "a", "b")
    assert list(stored("train", "slakh/a")) == ["z"]


def test_a_failed_rerun_leaves_a_finished_dataset_as_it_was(msdm, tmp_path):
    write_track(tmp_path / "in/a", seconds=8)
    msdm("--mode=prepare", "--input=in")
    before = stored("train")
    write(tmp_path / "in/a/bass.wav", tone(100, 8, level=0.4))
    with no_room_beyond(100_000):
        msdm("--mode=prepare", "--input=in", fails="File too large")
    np.testing.assert_equal(stored("train"), before)
    (tmp_path / "in/a/bass.wav").write_text("junk")
    msdm("--mode=prepare", "--input=in", fails="no track could be read")
    np.testing.assert_equal(stored("train"), before)


def test_a_source_that_fails_to_be_added_spoils_no_other(msdm, tmp_path):
    for name in "abc":
        write_track(tmp_path / name / "song")
    msdm("--mode=prepare", "--input", "a", "b")
    (tmp_path / "c/song/bass.wav").write_text("junk")
    msdm("--mode=prepare", "--input=c", fails="no track could be read")
    assert list(open_sources(load_config("msdm"), "train")) == ["a", "b"]


def test_a_song_with_a_stem_that_was_cut_short_is_named_by_every_run(msdm, tmp_path):
    for seed, place in enumerate(["train/a", "train/b", "val/c"]):
        write_song(tmp_path / "in" / place, melody(seed), suffix=".flac")
    cut = tmp_path / "in/train/a/piano.flac"
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 3])
    for _ in range(2):
        assert f"skipped {cut}" in msdm("--mode=prepare", "--input=in")
        assert list(stored("train")) == ["b"]


def test_only_held_out_songs_are_scored(tmp_path, capsys):
    def scored(folder):
        return [track.name for track in tracks_to_score(folder, STEMS, "leak-free")]

    for name in "ab":
        write_track(tmp_path / "train" / name, seconds=0.01)
    with pytest.raises(MsdmError, match="has only training songs"):
        scored(tmp_path)
    assert scored(tmp_path / "train") == ["a", "b"]
    write_track(tmp_path / "valid/v", seconds=0.01)
    assert scored(tmp_path) == ["v"]
    assert "its validation split is scored" in capsys.readouterr().out
    write_track(tmp_path / "test/t", seconds=0.01)
    assert scored(tmp_path) == ["t"]


def test_copies_of_a_drawn_validation_song_do_not_excuse_a_test_song(msdm, tmp_path):
    for place, seed in {"train/a": 1, "train/b": 2, "train/c": 1, "test/t": 2}.items():
        write_song(tmp_path / "in" / place, melody(seed))
    assert "b: the same song is held out, as t" in msdm("--mode=prepare", "--input=in")
    assert list(stored("validation")) == ["c"]
    assert "b" not in stored("train")


def test_a_drawn_validation_song_leaves_something_to_train_on(msdm, tmp_path):
    for name in "abc":
        write_song(tmp_path / "in" / name, melody(1))
    assert "train: 2 tracks" in msdm("--mode=prepare", "--input=in")
    write_song(tmp_path / "in/z", melody(2))
    msdm("--mode=prepare", "--input=in", "--config.data.name=more")
    assert len(stored("train", "more")) == (3 if "z" in stored("validation", "more") else 1)


def test_medleydb_is_read_by_its_metadata(msdm, tmp_path):
    labels = ["double bass", "drum machine", "lap steel guitar", ["tack piano"], "bass clarinet"]
    song = tmp_path / "in/A_B"
    stems = {}
    for number, label in enumerate([*labels, "female singer"], 1):
        name = f"A_B_STEM_0{number}.wav"
        write(song / "A_B_STEMS" / name, tone(100 * number))
        write(song / f"A_B_RAW/A_B_RAW_0{number}_01.wav", tone(50))
        stems[f"S0{number}"] = dict(filename=name, instrument=label)
    write(song / "A_B_MIX.wav", tone(50))
    (song / "A_B_METADATA.yaml").write_text(yaml.dump(dict(stems=stems)))
    said = msdm("--mode=prepare", "--input=in")
    assert pitches(stored("train")["A_B"]) == [100, 200, 300, 400]
    assert said.count("skipped") == 2
    assert "holds bass clarinet" in said
    assert "MIX" not in said
    opened = folders.open_stems(song, MUSDB)
    assert {name: len(stem.paths) for name, stem in opened.items()} == dict(
        bass=1, drums=1, other=3, vocals=1
    )


def test_many_jobs_run_in_processes_as_far_as_memory_allows(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    assert os.getpid() not in set(workers.run(os.getpid, [()] * 40))
    assert set(workers.run(os.getpid, [()] * 40, memory=1 << 50)) == {os.getpid()}
    with pytest.raises(MsdmError, match="a worker was killed"):
        list(workers.run(os._exit, [(1,)] * 40))


_PARENT = """
import os, time, joblib
from msdm_jax.datasets import workers
joblib.cpu_count = lambda: 2
for worker in workers.run(os.getpid, [()] * 40):
    print(worker, flush=True)
    time.sleep(60)
"""


def test_workers_end_when_their_parent_is_killed():
    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    command = [sys.executable, "-c", _PARENT]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        children = psutil.Process(parent.pid).children()
        parent.kill()
    deadline = time.monotonic() + 20
    while is_alive(worker) and time.monotonic() < deadline:
        time.sleep(0.1)
    outlived = is_alive(worker)
    for child in children:
        with contextlib.suppress(psutil.NoSuchProcess):
            child.terminate()
    assert worker in children
    assert not outlived


FONT = "/usr/share/sounds/sf2/FluidR3_GM.sf2"
needs_fluidsynth = pytest.mark.skipif(
    not (ctypes.util.find_library("fluidsynth") and Path(FONT).exists()), reason="no FluidSynth"
)


@needs_fluidsynth
def test_a_part_sounds_the_same_whatever_its_worker_played_before():
    def played(program):
        part = pretty_midi.Instrument(program)
        part.notes = [pretty_midi.Note(100, 40 + n % 30, n / 40, n / 40 + 0.4) for n in range(80)]
        return synthesizer.play(part, FONT, 16_000, 32_000)

    first, _, second = played(0), played(27), played(0)
    assert first.any()
    np.testing.assert_array_equal(first, second)


@needs_fluidsynth
def test_midi_is_rendered_by_class_and_split_by_song(msdm, tmp_path):
    (tmp_path / "in").mkdir()
    for name, pitch in dict(a=48, b=50, c=52, copy=52).items():
        song = pretty_midi.PrettyMIDI()
        for program, start in [(33, 0.0), (0, 1.0), (48, 0.0)]:
            song.instruments.append(pretty_midi.Instrument(program))
            song.instruments[-1].notes.append(pretty_midi.Note(100, pitch, start, start + 0.5))
        song.write(f"in/{name}.mid")
    (tmp_path / "in/d.mid").write_text("not MIDI")
    fonts = f"--config.render.soundfonts={FONT}", "--config.render.drum_soundfonts=()"
    said = msdm("--mode=prepare", "--input=in", *fonts)
    assert "d.mid: not a readable MIDI" in said
    assert "copy.mid: the same song" in said
    train, validation = stored("train"), stored("validation")
    assert not {name[0] for name in train} & {name[0] for name in validation}
    for audio in train.values():
        assert audio.any(axis=1).tolist() == [True, False, False, True]
        assert audio[3, :20_000].std() < 0.01 * audio[3, 22_050:33_000].std()
