"""Fitting a dataset to a model: the level to train at, and the data that would harm the model."""

import math

import numpy as np

from msdm_jax.checkpoints import store
from msdm_jax.config import MIXTURE, dataset_folder
from msdm_jax.datasets.loader import Crops
from msdm_jax.datasets.sources import Source
from msdm_jax.errors import MsdmError

_LOUDEST_STEM = 0.1  # the RMS above which a band's mixture would peak beyond full scale
_QUIETER = 4  # how many times quieter than the ideal a dataset may be, and stay as it is
_MOST_LEFT_OUT = 0.2  # the share of a source's audio that may lie in tracks shorter than a crop
_INAUDIBLE = 1e-3  # of the RMS of a track's loudest stem


def training_level(crops: Crops, start: store.Checkpoint | None) -> float:
    """Returns the RMS of a typical mixture in a new run, which may fine-tune `start`.

    A diffusion model learns only sound that is within reach of its noise levels, which are chosen
    for `network.sigma_data`. Data that is near that level keeps its own. Other data is brought to
    it, or to the level that `start` has learnt.
    """
    config = crops.config
    if config.data.level:
        return crops.level

    # ISDM's runs all judge the whole band, so that they keep the balance between its stems.
    band = Source(crops.main_source.split, [MIXTURE]) if config.data.target else crops.main_source
    stem_count = np.count_nonzero(band.levels.any(axis=0))
    stem_rms = band.level / math.sqrt(stem_count)
    sigma_data = config.network.sigma_data
    if config.data.target == MIXTURE:
        sigma_data /= math.sqrt(stem_count)

    ideal = min(sigma_data, _LOUDEST_STEM)
    if ideal / _QUIETER <= stem_rms <= ideal + sigma_data:
        return crops.level
    return start.level if start else crops.level * ideal / stem_rms


def condition_size(crops: Crops) -> int:
    """Returns the size of the network's condition. The tracks set it, unless the config has."""
    config = crops.config
    expected = config.network.condition_size
    if config.loss.unconditional_share == 1:
        return expected
    if expected and expected != crops.condition_size:
        found = f"have {crops.condition_size}" if crops.condition_size else "have no condition.npy"
        raise MsdmError(
            f"network.condition_size: the network takes {expected} numbers, but the tracks of"
            f" {dataset_folder(config)} {found}"
        )
    return crops.condition_size


def check_lengths(crops: Crops) -> int:
    """Returns how many tracks are left out for being shorter than a crop, and refuses too many."""
    left_out = 0
    for source in crops.drawn_sources:
        lengths = source.samples[crops.usable(source)]
        short = lengths[lengths < crops.length]
        if short.sum() > _MOST_LEFT_OUT * lengths.sum():
            # This is the longest crop that leaves out no more than may be.
            ordered = np.sort(lengths)
            fitting = ordered[np.argmax(ordered.cumsum() > _MOST_LEFT_OUT * lengths.sum())]
            raise MsdmError(
                f"data.length: {len(short)} of the {len(lengths)} training tracks in"
                f" {source.split.folder} are shorter than its {crops.length} samples, and would"
                f" teach the model silence; set --config.data.length={fitting} or less"
            )
        left_out += len(short)
    return left_out


def check_fine_tuning(crops: Crops, start: store.Checkpoint) -> None:
    """Refuses data at another sample rate than the model's, or in which a stem never plays."""
    config = crops.config
    learnt_rate = start.config.data.sample_rate
    if config.data.sample_rate != learnt_rate and not config.train.change_rate:
        raise MsdmError(
            f"data.sample_rate: is {config.data.sample_rate}, but {config.train.init} learnt at"
            f" {learnt_rate} Hz, and would hear every pitch shifted; fine-tune at {learnt_rate},"
            " or for a run long enough to learn them anew, set --config.train.change_rate=True"
        )
    if crops.stems == (MIXTURE,):
        return
    heard = _heard_stems(crops)
    missing = [stem for stem in crops.stems if stem not in heard]
    if missing:
        kept = ",".join(stem for stem in crops.stems if stem in heard)
        raise MsdmError(
            f"{dataset_folder(config)}: no training track has {' or '.join(missing)}, which the"
            " model would unlearn; add songs with every stem, or fine-tune a model of fewer stems"
            f" in a new --workdir, with --config.data.stems={kept}"
        )


def _heard_stems(crops: Crops) -> set[str]:
    """Returns the stems that play in some track that training uses, alone or in a group."""
    heard: set[str] = set()
    for source, tiles in zip(crops.sources, crops.tiles, strict=True):
        for track in np.unique(tiles):
            levels = np.array(source.split.tracks[track].levels)
            for row in np.flatnonzero(levels > _INAUDIBLE * levels.max()):
                heard.update(source.stems[member] for member in source.members[row])
    return heard
