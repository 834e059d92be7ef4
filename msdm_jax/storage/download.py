"""Fetching and unpacking what --download and --vggish name."""

import hashlib
import lzma
import shutil
import tarfile
import textwrap
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from msdm_jax import __version__
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import files


class Source(NamedTuple):
    """A file that can be downloaded."""

    url: str
    file: str
    checksum: str = ""  # the algorithm, and as much of the digest as was published
    unpacked: float = 0  # the bytes that it needs beyond its own, about


_ZENODO = "https://zenodo.org/record"
_DRIVE = "https://drive.google.com/uc?id="
SOURCES = {
    "slakh": Source(
        f"{_ZENODO}/4599666/files/slakh2100_flac_redux.tar.gz",
        "slakh2100_flac_redux.tar.gz",
        "md5:f4b71b6c45ac9b506f59788456b3f0c4",
        unpacked=104e9,
    ),
    "babyslakh": Source(
        f"{_ZENODO}/4603870/files/babyslakh_16k.tar.gz",
        "babyslakh_16k.tar.gz",
        "md5:311096dc2bde7d61c97e930edbfc7f78",
    ),
    "vggish": Source(
        "https://github.com/harritaylor/torchvggish/releases/download/v0.1/vggish-10086976.pth",
        "vggish-10086976.pth",
        "sha256:10086976",
    ),
    # The authors' checkpoints and test split have no published checksums.
    "msdm": Source(f"{_DRIVE}1mfozibogvNrUaeS283OBz26MWNeZv-OO", "msdm.tar"),
    "isdm": Source(f"{_DRIVE}1A33CjKPfmaqsgSXyDqr1Pbd39y_KHgU1", "weakly-msdm.tar"),
    "slakh-test": Source(
        f"{_DRIVE}1Xo-bGORndJhenHvzf3eY5Lt0XCTgElZP", "slakh2100-testset-22050.tar.xz", unpacked=7e9
    ),
}
# Zenodo refuses a library's own name as the user agent.
_AGENT = f"msdm-jax/{__version__}"
_OPTIONS: dict[str, Any] = dict(user_agent=_AGENT, timeout=60, use_cookies=False, quiet=True)


def fetch(name: str, folder: Path) -> Path:
    """Downloads a file, or goes on with a cut download. It gets its name only once it is whole."""
    import gdown  # It is slow to import.

    source = SOURCES[name]
    path = folder / source.file
    partial = folder / f"{source.file}.partial"
    if path.exists():
        return path
    folder.mkdir(parents=True, exist_ok=True)
    _check_room(path, source.unpacked)

    def progress(received: int, total: int | None) -> None:
        if total and not bar.total:
            print(f"Downloading {path} ({_size(total)})")
            _check_room(path, total - received + source.unpacked)
            bar.total = total
            # What an earlier run fetched must not count as speed.
            bar.n = bar.last_print_n = received
        bar.update(received - bar.n)

    advice = f"run again to resume, or delete {partial}* to start anew"
    try:
        with tqdm(desc="downloading", unit="B", unit_scale=True, disable=None) as bar:
            gdown.download(source.url, str(partial), resume=True, progress=progress, **_OPTIONS)
    except gdown.exceptions.FileURLRetrievalError as error:  # as when a file's quota is used up
        # The page's own words are the second paragraph of gdown's message.
        cause = textwrap.shorten(" ".join(str(error).split("\n\n")[1:2]), 160)
        what = "the unpacked folder" if source.unpacked else "the file"
        raise MsdmError(
            f"Google Drive did not send {source.file} ({cause}); fetch {source.url} in a browser,"
            f" and give {what} as --input, in place of --download"
        ) from error
    except (OSError, gdown.DownloadError) as error:
        cause = textwrap.shorten(str(error), 160)
        raise MsdmError(f"{source.url}: download failed ({cause}); {advice}") from error
    if _is_whole(partial, source.checksum, announced=bool(bar.total)):
        return partial.replace(path)
    if bar.total:
        partial.unlink()
        raise MsdmError(f"{source.url}: what arrived is whole, but it is the wrong file; run again")
    # With no length, gdown takes a cut for the end. It resumes from a file that is named like this.
    partial.replace(f"{partial}-cut-off.gdown.part")
    raise MsdmError(f"{source.url}: the download was cut short; {advice}")


def dataset(name: str, folder: Path) -> Path:
    """Returns the folder of a dataset's tracks, which it fetches and unpacks if need be."""
    if not (folder / name).exists():
        archive = fetch(name, folder)
        print(f"Unpacking {archive}; you may delete it afterwards")
        with files.atomic(folder / name) as partial:
            unpack(archive, partial)
    return folder / name


def unpack(archive: Path, folder: Path) -> None:
    """Unpacks a zip or tar file. No member can reach outside the folder."""
    _check_room(folder, archive.stat().st_size)
    try:
        if archive.suffix.lower() == ".zip":
            with zipfile.ZipFile(archive) as zipped:
                zipped.extractall(folder)
        else:
            with tarfile.open(archive) as tar:
                tar.extractall(folder, filter="data")
    except Exception as error:  # Each kind of compression has errors of its own.
        raise MsdmError(f"{archive}: cannot be unpacked ({one_line(error)[:200]})") from error


def _is_whole(path: Path, checksum: str, announced: bool) -> bool:
    """Returns whether a download is complete.

    It goes by the checksum, or else by the announced length, or else by the archive's own end.
    """
    if checksum:
        algorithm, digest = checksum.split(":")
        with path.open("rb") as file:
            return hashlib.file_digest(file, algorithm).hexdigest().startswith(digest)
    try:
        with tarfile.open(path) as tar:
            return announced or bool(tar.getmembers())
    except (tarfile.TarError, EOFError, lzma.LZMAError):
        return False


def _check_room(path: Path, needed: float) -> None:
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise MsdmError(
            f"{path}: needs {_size(needed)} more, but its disk has {_size(free)} free;"
            " make room, or choose another --config.data.dir or --output"
        )


def _size(count: float) -> str:
    return tqdm.format_sizeof(count, "B")
