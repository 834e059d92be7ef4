"""The paper's network, loss and sampler together, through the command line."""

import json
import subprocess
import sys

from helpers import ROOT


def test_it_learns_to_separate_tones(msdm, tmp_path):
    subprocess.run(
        [sys.executable, ROOT / "data/corpus/make_tones.py", "in", "--tracks=48"], check=True
    )
    tones = "--config=configs/tones.py", "--config.train.steps=300", "--config.data.length=256"
    msdm("--mode=prepare", *tones, "--input=in")
    msdm("--mode=train", *tones)
    msdm("--mode=evaluate", *tones, "--input=in", "--count=2")
    assert json.loads((tmp_path / "output/metrics.json").read_text())["active"]["all"] > 10
