"""Results never cost a user anything that was there before. A tiny model makes them."""

import contextlib
import errno
import itertools
import os
import pkgutil
import re
import shutil
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from helpers import FIXTURES, no_room_beyond, read_stems, tone, write
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from msdm_jax import MsdmError
from msdm_jax.audio import encode
from msdm_jax.checkpoints import store
from msdm_jax.inference import loading
from msdm_jax.storage import files, outputs
from msdm_jax.storage.text import read_text

CHECKPOINT = FIXTURES / "format1/run"
BOTH = ["bass.wav", "drums.wav"]


@pytest.fixture(scope="module")
def checkpoints():
    return store.find(CHECKPOINT)


@pytest.fixture(scope="module")
def denoiser(checkpoints):
    return loading.load_denoiser(checkpoints)


@pytest.fixture
def run(msdm, checkpoints, denoiser, monkeypatch):
    """Commands share one compiled model, of bass and drums."""
    monkeypatch.setattr(loading, "load_denoiser", lambda *_: denoiser)
    monkeypatch.setattr(store, "find", lambda _: checkpoints)

    def run(mode, *flags, **expected):
        brief = ["--seconds=0.002"] if mode == "generate" else []
        sampler = [f"--config.{mode}.{setting}" for setting in ("steps=2", "corrections=0")]
        return msdm(f"--mode={mode}", *sampler, *brief, *flags, **expected)

    return run


def song(name, hertz=440, seconds=0.002):
    return write(Path(name), tone(hertz, seconds))


def contents(folder):
    paths = [path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".msdm"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def test_a_users_file_in_the_way_sends_the_result_elsewhere(run):
    song("music/song.wav")
    mine = song("music/song/bass.wav", 100).read_bytes()
    for _ in range(2):
        assert (
            "bass.wav is yours, or you have changed it, so the result goes to music/song (msdm)"
            in run("separate", "--input=music/song.wav", "--output=music")
        )
    assert contents("music/song") == {"bass.wav": mine}
    assert sorted(os.listdir("music")) == ["song", "song (msdm)", "song.wav"]


def test_other_results_are_moved_aside_and_new_ones_land_where_they_always_do(run):
    song("A/000.wav")
    song("B/000.wav", 700)
    song("given/000/drums.wav")
    run("separate", "--input=A/000.wav")
    for aside, command in [
        ("earlier", ["separate", "--input=B/000.wav"]),
        ("earlier 2", ["accompany", "--input=given/000"]),
        ("earlier 3", ["generate", "--seed=1"]),
        ("earlier 4", ["generate", "--seed=2"]),
    ]:
        before = contents("output/000")
        said = run(*command)
        assert f"to output/000 ({aside})\n" in said
        assert "in output/000\n" in said
        assert contents(f"output/000 ({aside})") == before
    assert "Moved" not in run("generate", "--seed=2")


def test_a_rerun_replaces_its_own_result_and_nothing_else(run, tmp_path):
    run("separate", f"--input={song('a.wav')}")
    shutil.copy("output/a/bass.wav", "output/a/keep.wav")
    song("output/a/takes/bass.wav")
    run("separate", f"--input={tmp_path / 'a.wav'}", "--page")
    assert os.listdir("output") == ["a"]
    assert {*BOTH, "index.html", "keep.wav", "takes/bass.wav"} <= set(contents("output/a"))
    assert "Moved" in run("separate", f"--input={song('a.wav', 700)}")


@pytest.mark.parametrize("flag", ["--two_stems=bass", "--format=flac", "--seed=1"])
def test_other_stems_of_the_same_song_keep_the_earlier_ones(run, flag):
    run("separate", f"--input={song('a.wav')}")
    before = contents("output/a")
    assert "to output/a (earlier)" in run("separate", "--input=a.wav", flag)
    assert contents("output/a (earlier)") == before != contents("output/a")


def test_a_lock_that_a_killed_run_left_holds_nobody_up(run):
    os.mkdir("output")
    Path("output/.msdm.lock").touch()
    run("separate", f"--input={song('a.wav')}")
    assert os.listdir("output") == ["a"]


@pytest.mark.parametrize(
    ("stage", "error"),
    [
        ("msdm_jax.audio.stream.measure", ZeroDivisionError("no weights")),
        ("msdm_jax.audio.encode.write_stems", MsdmError("too loud")),
    ],
)
def test_any_fault_in_one_file_names_it_and_spares_the_rest(run, monkeypatch, stage, error):
    def fail_once(*arguments, **options):
        monkeypatch.setattr(stage, working)
        raise error

    working = pkgutil.resolve_name(stage)
    monkeypatch.setattr(stage, fail_once)
    song("in/a.wav")
    song("in/b.wav")
    said = run("separate", "--input=in", fails="in/a.wav: ")
    assert str(error) in said
    assert sorted(contents("output")) == ["b/bass.wav", "b/drums.wav"]


def edit(path):
    """One sample changes, and the tags and the size do not."""
    path.write_bytes(path.read_bytes()[:-4] + np.float32(0.5).tobytes())


def link(path):
    path.symlink_to(path.replace("elsewhere.wav").resolve())


def dangle(path):
    path.unlink()
    path.symlink_to("nowhere")


@pytest.mark.parametrize("change", [edit, link, dangle])
def test_a_stem_that_the_user_has_changed_is_theirs(run, change):
    run("separate", f"--input={song('a.wav')}")
    change(Path("output/a/bass.wav"))
    before = contents("output/a"), os.lstat("output/a/bass.wav").st_ino
    run("separate", "--input=a.wav")
    assert (contents("output/a"), os.lstat("output/a/bass.wav").st_ino) == before
    assert sorted(contents("output/a (msdm)")) == BOTH


def test_a_linked_folder_stays_a_link(run):
    os.mkdir("disk")
    os.mkdir("output")
    os.symlink("../disk", "output/000")
    run("generate")
    first = contents("disk")
    run("generate", "--seed=1")
    assert Path("output/000").is_symlink()
    assert contents("output/000 (earlier)") == first != contents("disk")


def test_a_users_multitrack_is_not_taken_for_a_generated_song(run):
    for stem, level in {"bass": 1, "drums": 1, "mixture": 2}.items():
        write(Path(f"output/000/{stem}.wav"), level * tone(100))
    assert "in output/000 (msdm)" in run("generate")


def test_a_folder_that_holds_results_does_not_have_them_separated(run):
    song("same/x.wav")
    song("same/deep/y.wav")
    run("generate", "--output=same")
    for output in ("same", "same", "other"):
        run("separate", "--input=same", f"--output={output}")
    assert len(contents("same")) == 2 + 3 + 2 * 2
    assert sorted(os.listdir("other")) == ["000", "deep", "x"]
    assert sorted(contents("other/x")) == BOTH


def test_a_scan_names_what_it_leaves_out(run):
    os.mkdir("in")
    os.mkfifo("in/pipe.wav")
    Path("in/notes.txt").write_text("la la")
    song("in/a.wav").rename("in/a.odd")
    song("in/.38 Band.wav")
    shutil.copy(FIXTURES / "players/broadcast.mts", "in")
    said = run("separate", "--input=in")
    assert re.findall(r"in/(.*): left out", said) == ["a.odd", "pipe.wav"]
    assert sorted(os.listdir("output")) == [".38 Band", "broadcast"]


@pytest.mark.parametrize("cause", [errno.EACCES, errno.EIO])
@pytest.mark.parametrize("mode", ["separate", "prepare", "evaluate"])
def test_a_folder_that_cannot_be_read_is_a_failure(msdm, monkeypatch, mode, cause):
    def scandir(path):
        if str(path).endswith("shut"):  # Root could read it, whatever its permissions.
            raise OSError(cause, os.strerror(cause), str(path))
        return working(path)

    for name in ("open/bass", "open/drums", "shut/bass", "shut/drums"):
        song(f"in/{name}.wav")
    working = os.scandir
    monkeypatch.setattr(os, "scandir", scandir)
    model = [] if mode == "prepare" else [f"--checkpoint={CHECKPOINT}"]
    line = f"shut: this folder cannot be read ({os.strerror(cause)})"
    msdm(f"--mode={mode}", "--input=in", *model, fails=line)
    if mode == "separate":
        assert sorted(os.listdir("output/open")) == ["bass", "drums"]


@pytest.mark.parametrize(
    ("name", "form"), [("tagged.mp3", "mp3"), ("tagged.m4a", "wav"), ("tagged.opus", "flac")]
)
def test_stems_keep_the_songs_tags(run, name, form):
    run("separate", f"--input={FIXTURES / 'players' / name}", f"--format={form}")
    with av.open(f"output/tagged/bass.{form}") as stem:
        tags = {key.lower(): value for key, value in stem.metadata.items()}
    assert (tags["artist"], tags["album"], tags["track"]) == ("Björk 坂本", "Début", "3")


@pytest.mark.parametrize(("seconds", "fate"), [(0.2, "cut"), (0.01, "padded")])
def test_a_known_stem_of_another_length_gets_a_warning(run, seconds, fate):
    song("a.wav", seconds=0.1)
    song("known/bass.wav", seconds=seconds)
    words = f"known/bass.wav: lasts {seconds} s and the song 0.1 s, so it is {fate}"
    run("separate", "--input=a.wav", "--known=known", warns=words)


def test_stereo_in_opposite_phase_is_accompanied_as_if_in_phase(run):
    for name, sign in {"with": 1, "against": -1}.items():
        drums = tone(2000, 0.002)
        write(Path(name, "drums.wav"), [drums, sign * drums], subtype="FLOAT")
        run("accompany", f"--input={name}")
    np.testing.assert_array_equal(
        *(read_stems(Path("output", n), ["bass"]) for n in ("with", "against"))
    )


def test_an_interrupted_run_changes_nothing(run, monkeypatch):
    def interrupt(*arguments, **tags):
        write_stems(*arguments, **tags)
        raise KeyboardInterrupt

    run("generate")
    before = contents("output")
    write_stems = encode.write_stems
    monkeypatch.setattr(encode, "write_stems", interrupt)
    run("generate", "--seed=1", fails="interrupted")
    assert (contents("output"), os.listdir("output")) == (before, ["000"])


def test_the_draft_of_a_killed_run_is_cleared_and_that_of_a_live_one_is_not(run):
    with outputs.result(Path("output/000")) as live:
        mine = song(live.draft / "bass.wav").read_bytes()
        song("output/.msdm-killed.partial/000/bass.wav")
        run("generate")
    assert sorted(os.listdir("output")) == ["000", "000 (earlier)"]
    assert contents("output/000") == {"bass.wav": mine}


def test_sigterm_is_an_interruption_that_leaves_no_draft(run, monkeypatch):
    def terminate(*arguments, **tags):
        write_stems(*arguments, **tags)
        signal.raise_signal(signal.SIGTERM)

    write_stems = encode.write_stems
    monkeypatch.setattr(encode, "write_stems", terminate)
    run("separate", f"--input={song('a.wav')}", fails="interrupted")
    assert os.listdir("output") == []


def publish(folder, texts, **options):
    with outputs.result(folder, **options) as made:
        for name, text in texts.items():
            files.write_text(made.draft / name, text)
    return made.folder


def test_results_that_share_a_folder_leave_each_other_and_the_users_table_alone(tmp_path):
    publish(tmp_path, {"speed.csv": "fast"}, shared="speed")
    for score in "1", "1", "2":
        assert publish(tmp_path, {"scores.csv": score}, shared="scores") == tmp_path
    (tmp_path / "scores.csv").write_text("mine")
    for score in "3", "4":
        publish(tmp_path, {"scores.csv": score}, shared="scores")
    assert contents(tmp_path) == {
        "speed.csv": b"fast",
        "scores.csv": b"mine",
        "scores (earlier)/scores.csv": b"1",
        "scores (msdm) (earlier)/scores.csv": b"3",
        "scores (msdm)/scores.csv": b"4",
    }


@pytest.mark.parametrize("origin", ["", "the same"])
@pytest.mark.parametrize("has_links", [True, False])
def test_a_replacement_that_stops_at_any_point_leaves_the_earlier_result_whole(
    tmp_path, monkeypatch, origin, has_links
):
    old = {"a": b"old a", "b": b"old b", "deep/c": b"old c"}
    new = {"a": b"new a", "d": b"new d"}

    def refuse(*_):
        raise PermissionError

    def stopping(change):
        def counted(*arguments, **options):
            if next(calls) == stop:
                at_kill.extend(contents(root / name) for name in ("x", "x (earlier)"))
                raise KeyboardInterrupt
            return change(*arguments, **options)

        return counted

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    for stop in itertools.count():
        root = tmp_path / str(stop)
        publish(root / "x", {name: text.decode() for name, text in old.items()}, origin=origin)
        calls = itertools.count()
        at_kill = []
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            for name in "rename", "replace", "unlink":
                patch.setattr(os, name, stopping(getattr(os, name)))
            publish(root / "x", {name: text.decode() for name, text in new.items()}, origin=origin)
        if not at_kill:
            break
        assert old in at_kill or (origin and at_kill[0] == new)
        assert contents(root / "x") in (old, new)
        assert origin or old in (contents(root / "x"), contents(root / "x (earlier)"))
        assert publish(root / "x", {"a": "next"}) == root / "x"
    assert stop > len(old) + len(new)


def test_the_first_part_of_a_result_does_not_replace_the_whole(tmp_path):
    publish(tmp_path / "report", {"first": "1", "second": "2"}, origin="study")
    publish(tmp_path / "report", {"first": "1"}, origin="study")
    assert contents(tmp_path) == {"report/first": b"1", "report/second": b"2"}


def test_subfolders_go_with_their_result_and_a_users_file_can_block_one(tmp_path):
    publish(tmp_path / "tracks", {"a/x": "1", "b/x": "1"})
    publish(tmp_path / "tracks", {"b/x": "2"})
    assert not (tmp_path / "tracks/a").exists()
    assert contents(tmp_path / "tracks (earlier)") == {"a/x": b"1", "b/x": b"1"}
    (tmp_path / "tracks/a").write_text("mine")
    assert publish(tmp_path / "tracks", {"a/x": "3"}).name == "tracks (msdm)"


@pytest.mark.parametrize("listed", ["", "[]", "[1, 2]", '["o", {"../mine": 0, "link/mine": 0}]'])
def test_a_damaged_list_costs_the_user_nothing(tmp_path, listed):
    (tmp_path / "mine").touch()
    files.write_text(tmp_path / "a/.result.msdm", listed)
    (tmp_path / "a/link").symlink_to(tmp_path)
    publish(tmp_path / "a", {"x": "1"}, origin="o")
    assert (tmp_path / "mine").exists()


def test_runs_at_the_same_time_keep_every_result_whole(tmp_path):
    def write(text):
        publish(tmp_path, {"a": text, "b": text}, shared="scores")
        with files.atomic(tmp_path / "journal", contested=True) as partial:
            partial.write_text(text)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write, "123456"))
    pairs = sorted(p.read_text() + p.with_name("b").read_text() for p in tmp_path.rglob("a"))
    assert pairs == ["11", "22", "33", "44", "55", "66"]


@pytest.mark.parametrize(
    ("rate", "frames"), [(22_050, 11_521), (22_050, 11_566), (22_050, 12_106), (44_100, 60_000)]
)
def test_an_mp3_has_the_exact_length(tmp_path, rate, frames):
    stems = np.tile(tone(440, 3)[:frames], (1, 2, 1))
    shape = encode.Shape(rate, 2, frames)
    paths, _ = encode.write_stems(tmp_path, ["a"], [stems], shape, "mp3")
    np.testing.assert_allclose(soundfile.read(paths["a"])[0], stems[0].T, atol=0.02)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["", "é", "0.5\r\n1.0", "C°7 Bø", "Flûte à bec.wav = other"])
def test_short_text_reads_the_same_in_any_encoding(tmp_path, text, encoding):
    if (text, encoding) == ("", "utf-16"):
        pytest.skip("Beautiful Soup reads a byte order mark of UTF-16 only if text follows it.")
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "a.txt") == text


@pytest.mark.parametrize("form", ["wav", "flac", "mp3"])
def test_a_full_disk_gets_one_line_and_leaves_the_earlier_result(run, form):
    run("separate", f"--input={song('a.wav', seconds=0.05)}")
    before = contents("output")
    with no_room_beyond(3000):
        run(
            "separate", "--input=a.wav", f"--format={form}", fails="a: cannot write there (File too"
        )
    assert contents("output") == before


def test_a_full_disk_gets_one_line_in_a_checkpoint_save(checkpoints, tmp_path, capfd):
    weights = {f"w{n}": np.ones(10_000, "f") for n in range(30)}
    store.Checkpoint(tmp_path / "1", checkpoints[0].config, 0.1).write(weights=weights)
    before = contents(tmp_path)
    with no_room_beyond(30_000), pytest.raises(MsdmError, match=r"2: .* \(File too large\)$"):
        store.Checkpoint(tmp_path / "2", checkpoints[0].config, 0.1).write(weights=weights)
    assert (contents(tmp_path), os.listdir(tmp_path)) == (before, ["1"])
    assert not capfd.readouterr().err


FORMATS = st.sampled_from(["--format=wav", "--format=flac"])
STEPS = st.one_of(
    st.tuples(
        st.just("separate"),
        st.sampled_from(["--input=A/000.wav", "--input=B/000.wav", "--input=out/000.flac"]),
        st.sampled_from(["--seed=0", "--two_stems=bass"]),
        FORMATS,
    ),
    st.tuples(st.just("generate"), st.sampled_from(["--seed=0", "--seed=1"]), FORMATS),
    st.tuples(st.just("accompany"), st.just("--input=given/000"), FORMATS),
    st.tuples(
        st.just("add"), st.sampled_from(["000/bass.wav", "000/a.wav", "000 (earlier)/a.wav"])
    ),
    st.tuples(st.just("edit"), st.integers(0, 20)),
)


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(STEPS, min_size=5, max_size=8))
def test_nothing_is_lost_in_any_sequence_of_commands(run, tmp_path, steps):
    os.chdir(tempfile.mkdtemp(dir=tmp_path))
    song("A/000.wav")
    song("B/000.wav", 700)
    song("given/000/drums.wav")
    song("out/000.flac", 90)
    users = contents("out")
    made = set()
    for number, (mode, *flags) in enumerate(steps):
        if mode in ("add", "edit"):
            names = sorted(contents("out").keys() - {"000.flac"}) or ["000/a.wav"]
            path = Path("out", flags[0] if mode == "add" else names[flags[0] % len(names)])
            old = path.read_bytes() if path.exists() else b""
            path.parent.mkdir(exist_ok=True)
            new = old + b"take %d" % number
            path.write_bytes(new)
            users[path.relative_to("out").as_posix()] = new
            made.discard(old)
        else:
            said = run(mode, *flags, "--output=out")
            names, folder = re.search(r"Wrote (.*) in out/(.*)", said).groups()
            there = contents(Path("out", folder))
            assert {n for n in there if f"{folder}/{n}" not in users} == set(names.split(", "))
            made |= {there[name] for name in names.split(", ")}
        now = contents("out")
        assert users.items() <= now.items()
        assert made <= set(now.values())
