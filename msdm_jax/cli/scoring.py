"""What the modes that score share: the true stems, and VGGish's weights."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from msdm_jax.cli.flags import one_input
from msdm_jax.config import dataset_folder, load_config, override, restore_config
from msdm_jax.datasets.tracks import Recording
from msdm_jax.devices import hosts, parallel
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.inference.engine import Engine
from msdm_jax.storage import download, files


def data_settings(args: Namespace, engine: Engine | None = None) -> ConfigDict:
    """Returns the `data` section of --config, else of the model, else of the paper."""
    base = engine.config if engine and not args.config else load_config(args.config or "msdm")
    return override(restore_config(base.to_dict()), args.overrides).data


def tracks(
    args: Namespace, stems: Sequence[str], engine: Engine | None
) -> tuple[Sequence[Recording], int]:
    """Returns the tracks of --input or of --download, and the exit status that they call for.

    That is 1 if any track could not be read, since the scores then leave it out.
    """
    if args.download:
        config = override(load_config(args.config or "msdm"), args.overrides)
        folder = dataset_folder(config).parent / "downloads"
        root = _fetch_once(lambda: download.dataset(args.download, folder))
    else:
        root = one_input(args, "a folder of tracks with true stems; or use --download=slakh-test")
    lost: list[str] = []
    found = tracks_to_score(root, stems, data_settings(args, engine).split, lost.append)
    return found, 1 if lost else 0


def vggish_weights(args: Namespace) -> Path | None:
    """Returns the file that --vggish names or downloads, if it is given."""
    if args.vggish == "download":
        return _fetch_once(lambda: download.fetch("vggish", files.cache_folder()))
    return Path(args.vggish).expanduser() if args.vggish else None


def _fetch_once(fetch: Callable[[], Path]) -> Path:
    """Fetches on the first host before the others, so that a shared disk gets one download."""
    path = fetch() if parallel.is_first_host() else None
    hosts.exchange(b"")
    return path or fetch()
