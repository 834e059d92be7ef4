"""--mode=evaluate --task=generate or accompany: Frechet distances from real mixtures."""

import functools
import itertools
import zlib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from msdm_jax import download, files
from msdm_jax.cli import common
from msdm_jax.datasets.tracks import Recording
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, frechet, listening, report
from msdm_jax.evaluation.journal import Arrays, Journal, stamps
from msdm_jax.inference import composition
from msdm_jax.inference.runner import Runner

_CLIPS = 100
_LENGTH = 262_144  # of a real clip, when there is no model to say


def run(
    args: Namespace,
    runner: Runner | None,
    tracks: Sequence[Recording],
    stems: Sequence[str],
    rate: int,
    journal: Journal,
) -> int:
    embedders: dict[str, frechet.Embedder] = {"log_mel_distance": frechet.log_mel_statistics}
    if args.vggish:
        asked = args.vggish == "download"
        path = download.fetch("vggish", files.cache_folder()) if asked else Path(args.vggish)
        embedders["fad"] = frechet.load_vggish(path)
    if runner and args.task == "accompany" and tuple(stems) != runner.stems:
        raise MsdmError(f"data.stems: to accompany, they must be the model's {runner.stems}")
    seed, length = args.seed or 0, runner.chunk if runner else _LENGTH
    clips = data.random_clips(tracks, stems, rate, length, args.count or _CLIPS, seed)

    def embed(mixture: np.ndarray) -> Arrays:
        patches = frechet.log_mel_patches(mixture, rate)
        return {name: embedder(patches) for name, embedder in embedders.items()}

    def make(runner: Runner, generated: Sequence[str], number: int) -> Arrays:
        given = [stem not in generated for stem in runner.stems]
        known = clips[number] if any(given) else np.zeros((len(given), length), np.float32)
        sampler = runner.sampler(args.task)
        song = composition.compose(runner, sampler, seed, [number], known[None], given, lambda _: 0)
        return embed(song[0].sum(axis=0))

    sets: dict[str, list[Arrays]] = {}
    if runner:
        weights = stamps([path]) if args.vggish else []
        jobs = list(itertools.product(_subsets(runner.stems, args.task), range(len(clips))))
        for subset, number in tqdm(jobs, "generating", unit="clip", disable=None):
            inputs = subset, number, zlib.crc32(clips[number].tobytes()), weights
            result = journal.recall(inputs, functools.partial(make, runner, subset, number))
            sets.setdefault("+".join(subset), []).append(result)
    else:
        results = listening.find_results(args.estimates)
        sets[str(args.estimates)] = [
            embed(listening.read_mixture(paths, rate)) for paths in results
        ]

    real = [embed(clip.sum(axis=0)) for clip in clips]

    def distance(fake: list[Arrays], name: str) -> float:
        sides = [np.concatenate([clip[name] for clip in side]) for side in (real, fake)]
        return frechet.frechet_distance(*sides)

    distances = {
        key: {name: distance(fake, name) for name in embedders} for key, fake in sets.items()
    }
    output, rows = common.output_folder(args), [{"generated": k, **v} for k, v in distances.items()]
    files.write_json(output / "distances.json", {"clips": len(clips), "generated": distances})
    report.write_csv(output / "distances.csv", rows)
    print(report.table(rows))
    print(
        f"Against {len(clips)} real clips. The log-mel distance is not FAD, which needs --vggish."
    )
    print(f"Wrote distances.json and distances.csv in {output}")
    return 0


def _subsets(stems: Sequence[str], task: str) -> list[tuple[str, ...]]:
    """The sets of stems to generate: all of them at once, or every proper subset."""
    sizes = [len(stems)] if task == "generate" else range(1, len(stems))
    return [subset for size in sizes for subset in itertools.combinations(stems, size)]
