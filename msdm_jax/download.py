"""The only module that uses the network, and only when the user asks for a download."""

import hashlib
import http.client
import sys
import tarfile
import textwrap
import urllib.error
import urllib.request
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from msdm_jax import files
from msdm_jax.errors import MsdmError, one_line


class Source(NamedTuple):
    url: str
    algorithm: str
    digest: str  # in full, or as much of its start as was published


SOURCES = {
    "slakh": Source(
        "https://zenodo.org/record/4599666/files/slakh2100_flac_redux.tar.gz",
        "md5",
        "f4b71b6c45ac9b506f59788456b3f0c4",
    ),
    "babyslakh": Source(
        "https://zenodo.org/record/4603870/files/babyslakh_16k.tar.gz",
        "md5",
        "311096dc2bde7d61c97e930edbfc7f78",
    ),
    "vggish": Source(
        "https://github.com/harritaylor/torchvggish/releases/download/v0.1/vggish-10086976.pth",
        "sha256",
        "10086976",
    ),
}

CHECKPOINTS = {  # The authors' archives on Google Drive. They have no published checksums.
    "msdm": ("msdm.tar", "1mfozibogvNrUaeS283OBz26MWNeZv-OO"),
    "isdm": ("weakly-msdm.tar", "1A33CjKPfmaqsgSXyDqr1Pbd39y_KHgU1"),
}
_TIMEOUT = 60  # seconds


def fetch(name: str, folder: Path) -> Path:
    """Download a file, or go on with an interrupted download. It is named only once it checks."""
    source = SOURCES[name]
    path = folder / source.url.rsplit("/", 1)[1]
    if path.exists():
        return path
    folder.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    try:
        _append(source.url, partial)
    except (OSError, http.client.HTTPException) as error:
        cause = one_line(error)
        raise MsdmError(f"{source.url}: download failed ({cause}); run again to resume") from error
    with partial.open("rb") as file:
        digest = hashlib.file_digest(file, source.algorithm).hexdigest()
    if not digest.startswith(source.digest):
        partial.unlink()
        raise MsdmError(f"{source.url}: wrong {source.algorithm} checksum {digest}; run again")
    return partial.replace(path)


def dataset(name: str, folder: Path) -> Path:
    """The folder of a dataset, downloaded and unpacked if it is not there yet."""
    if not (folder / name).exists():
        archive = fetch(name, folder)
        print(f"Unpacking {archive}; you may delete it afterwards")
        try:
            with files.atomic(folder / name) as partial, tarfile.open(archive) as tar:
                tar.extractall(partial, filter="data")
        except (tarfile.TarError, EOFError) as error:
            raise MsdmError(f"{archive}: cannot be unpacked ({one_line(error)})") from error
    return folder / name


def checkpoints(name: str, folder: Path) -> Path:
    """One of the authors' archives, downloaded if it is not there yet. It resumes too."""
    import gdown  # Only here, as it is slow to import.

    file, identifier = CHECKPOINTS[name]
    path, url = folder / file, f"https://drive.google.com/uc?id={identifier}"
    if path.exists():
        return path
    folder.mkdir(parents=True, exist_ok=True)
    quiet = not sys.stderr.isatty()
    try:
        gdown.download(url, str(path), quiet, use_cookies=False, resume=True, timeout=_TIMEOUT)
    except (OSError, gdown.DownloadError) as error:
        cause = textwrap.shorten(str(error), 160)
        raise MsdmError(
            f"{url}: download failed ({cause}); run again to resume,"
            " or fetch it in a browser and give it as --input"
        ) from error
    return path


def _append(url: str, partial: Path) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT)
    except urllib.error.HTTPError as error:
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # All of it is here already.
        raise
    if response.status != http.HTTPStatus.PARTIAL_CONTENT:
        have = 0
    total = have + int(response.headers.get("Content-Length", 0))
    with (
        response,
        partial.open("ab" if have else "wb") as file,
        tqdm(
            desc="downloading", initial=have, total=total, unit="B", unit_scale=True, disable=None
        ) as bar,
    ):
        while block := response.read(1 << 20):
            bar.update(file.write(block))
    if partial.stat().st_size < total:
        raise ConnectionError("the connection closed early")
