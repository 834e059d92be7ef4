"""Downloads, from a server that the test runs on the loopback address."""

import importlib
import io
import shutil
import tarfile
import types
from pathlib import Path

import pytest
from helpers import write_track

from msdm_jax import MsdmError, __version__
from msdm_jax.storage import download


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """gdown keeps only whole blocks of a cut download, and these files are smaller than one."""
    monkeypatch.setattr(importlib.import_module("gdown.download"), "CHUNK_SIZE", 500)


def kept(folder):
    return [path.read_bytes() for path in folder.iterdir()]


@pytest.mark.parametrize("sized", [True, False])
def test_a_broken_download_resumes_and_is_fetched_only_once(msdm, server, tmp_path, sized):
    server.limit = 1000
    server.sized = sized
    for size in (1000, 2000):
        msdm("--mode=prepare", "--download=babyslakh", fails="run again to resume")
        assert kept(tmp_path / "data/downloads") == [server.content[:size]]
    server.limit = None
    for _ in range(2):
        assert (download.dataset("babyslakh", Path("data/downloads")) / "babyslakh_16k").is_dir()
    assert server.starts == [0, 0, 1000, 0, 2000]  # gdown reads the headers before it resumes.
    assert server.agents == {f"msdm-jax/{__version__}"}


def test_a_server_that_ignores_ranges_costs_nothing_that_had_arrived(server, tmp_path):
    folder = tmp_path / "downloads"
    for server.limit, server.ranges in [(3000, True), (1000, False)]:
        with pytest.raises(MsdmError, match="to start anew"):
            download.fetch("babyslakh", folder)
        assert kept(folder) == [server.content[:3000]]
    server.limit = None
    server.ranges = True
    assert download.fetch("babyslakh", folder).read_bytes() == server.content


def test_a_download_that_release_0_2_began_is_finished(server, tmp_path):
    (tmp_path / "baby.tar.gz.partial").write_bytes(server.content[:3000])
    with pytest.raises(MsdmError, match="run again to resume"):
        download.fetch("babyslakh", tmp_path)
    assert download.fetch("babyslakh", tmp_path).read_bytes() == server.content
    assert server.starts[-1] == 3000


def test_no_member_of_an_archive_lands_outside_its_folder(tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        tar.addfile(tarfile.TarInfo("../outside"), io.BytesIO())
    with pytest.raises(MsdmError, match=r"a\.tar: cannot be unpacked"):
        download.unpack(tmp_path / "a.tar", tmp_path / "inside")
    assert not (tmp_path / "outside").exists()


def leave_free(monkeypatch, size):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=size))


def test_a_download_says_its_size_and_needs_room_to_unpack(msdm, server, tmp_path, monkeypatch):
    source = download.SOURCES["babyslakh"]._replace(unpacked=len(server.content))
    monkeypatch.setitem(download.SOURCES, "babyslakh", source)
    leave_free(monkeypatch, 1.9 * len(server.content))
    said = msdm("--mode=prepare", "--download=babyslakh", fails="free; make room")
    assert f"baby.tar.gz ({len(server.content) / 1000:.1f}kB)" in said
    assert kept(tmp_path / "data/downloads") == [server.content[:500]]


def test_a_wrong_checksum_is_refused(msdm, server, tmp_path):
    server.content += b"!"
    msdm("--mode=prepare", "--download=babyslakh", fails="the wrong file")
    assert not list((tmp_path / "data/downloads").iterdir())


@pytest.mark.parametrize("sized", [True, False])
def test_the_authors_archive_resumes_and_imports(msdm, drive, sized):
    drive.limit = len(drive.content) // 2
    drive.sized = sized
    msdm("--mode=import", "--download=msdm", fails="run again to resume")
    drive.limit = None
    assert "--checkpoint=runs/msdm" in msdm("--mode=import", "--download=msdm")
    assert drive.starts[-1] > 0
    assert drive.asked == {"msdm"}
    drive.asked.clear()
    assert "--checkpoint='my copy'" in msdm("--mode=import", "--download=msdm", "--output=my copy")
    msdm("--mode=import", "--download=isdm", "--output=my copy", fails="already exists")
    assert not drive.asked


def test_drives_refusal_is_passed_on(msdm, drive, tmp_path):
    drive.refusal = '<p class="uc-error-subcaption">Too many users have downloaded this file.</p>'
    said = msdm("--mode=import", "--download=isdm", fails="(Too many users have downloaded this")
    assert f"{download.SOURCES['isdm'].url} in a browser, and give the file as --input" in said
    assert "resume" not in said
    assert drive.asked == {"isdm"}
    assert not list((tmp_path / "data/downloads").iterdir())
    msdm("--mode=import", "--download=slakh", fails="choose msdm or isdm")


def test_the_authors_test_set_is_fetched_once_and_only_if_it_fits(drive, tmp_path, monkeypatch):
    write_track(tmp_path / "source/test/Track01876")
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:xz") as tar:
        tar.add(tmp_path / "source", "slakh2100")
    drive.content = packed.getvalue()
    leave_free(monkeypatch, 5e9)
    with pytest.raises(MsdmError, match=r"needs 7\.00GB more, but its disk has 5\.00GB free"):
        download.dataset("slakh-test", tmp_path / "downloads")
    assert not drive.asked
    leave_free(monkeypatch, 20e9)
    for _ in range(2):
        folder = download.dataset("slakh-test", tmp_path / "downloads")
        assert (folder / "slakh2100/test/Track01876/bass.wav").is_file()
    assert (drive.asked, drive.starts) == ({"slakh-test"}, [0])
    assert drive.agents == {f"msdm-jax/{__version__}"}
