"""The coherence and the levels of new songs, and of one new stem for a given band.

    python benchmarks/music.py --presets default paper

These are the figures of `--mode=evaluate`, without the accompaniments of two and three stems.
"""

import argparse
from pathlib import Path
from typing import Any

from msdm_jax import bundled
from msdm_jax.evaluation import data
from msdm_jax.evaluation.generation import Reference
from msdm_jax.evaluation.journal import Journal
from msdm_jax.inference import loading
from msdm_jax.inference.engine import Engine
from msdm_jax.reports.tables import table

SEED = 0


def measure(
    engine: Engine, reference: Reference, preset: str, new: list[str]
) -> list[dict[str, Any]]:
    """Returns a row for whole songs, and one for each of the `new` stems."""
    rows = []
    tasks: dict[str, list[tuple[str, ...]]] = {"generate": []}
    if new:
        tasks["accompany"] = [(stem,) for stem in new]
    for task, subsets in tasks.items():
        sampler = engine.sampler(task, None if preset == "default" else preset)
        sets = reference.made_by(engine, sampler, task, SEED, Journal(), subsets)
        figures = reference.figures(sets, lambda _: None, engine.stems)
        for name, coherence in figures["coherence"].items():
            distance = figures["generated"][name]["log_mel_distance"]
            rows.append({"sampler": preset, "new": name, "log_mel_distance": distance, **coherence})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure a model's new music.")
    parser.add_argument("--checkpoint", default="cascade")
    parser.add_argument("--input", type=Path, default=bundled.MINI_SONGS)
    parser.add_argument("--count", type=int, default=16, help="of clips")
    parser.add_argument("--presets", nargs="+", default=["default"])
    parser.add_argument("--new", nargs="*", default=["guitar"], help="stems to accompany with")
    args = parser.parse_args()
    engine = loading.load_engine(loading.find_checkpoints([args.checkpoint]))
    stems, rate = engine.stems, engine.sample_rate
    tracks = data.tracks_to_score(args.input, stems, "leak-free")
    clips = data.random_clips(tracks, stems, rate, engine.chunk, args.count, SEED)
    reference = Reference(clips, rate)
    for preset in args.presets:
        print(table(measure(engine, reference, preset, args.new)), flush=True)


if __name__ == "__main__":
    main()
