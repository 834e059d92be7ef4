"""Separate tracks by the oracle mask, which knows the true stems, for `--mode=evaluate` to score.

python benchmarks/oracle.py TRACKS oracle
python run.py --mode=evaluate --input=TRACKS --estimates=oracle
"""

import argparse
from pathlib import Path

import soundfile

from msdm_jax import load_config
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.evaluation.paper.baselines import oracle_mask


def main() -> None:
    parser = argparse.ArgumentParser(description="Write the oracle mask's estimates.")
    parser.add_argument("tracks", type=Path)
    parser.add_argument("output", type=Path)
    args, data = parser.parse_args(), load_config("msdm").data
    for track in tracks_to_score(args.tracks, data.stems, data.split):
        estimates = oracle_mask(track.read(data.stems, data.sample_rate), data.sample_rate)
        (folder := args.output / track.name).mkdir(parents=True, exist_ok=True)
        for stem, audio in zip(data.stems, estimates, strict=True):
            soundfile.write(folder / f"{stem}.wav", audio, data.sample_rate, "FLOAT")


if __name__ == "__main__":
    main()
