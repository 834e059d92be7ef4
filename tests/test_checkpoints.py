"""Importing PyTorch files, and opening our own."""

import json
import os
import pickle
import shutil
import zipfile

import numpy as np
import pytest
from helpers import FIXTURES, STEMS, read_stems, tone, write

import msdm_jax
from msdm_jax.checkpoints.pytorch import Tensor, open_torch

JOINT, SINGLE = FIXTURES / "joint.ckpt", FIXTURES / "single.ckpt"


@pytest.mark.parametrize("name", ["joint", "single"])
def test_an_imported_denoiser_matches_pytorch(msdm, name):
    msdm("--mode=import", f"--input={FIXTURES / name}.ckpt", "--output=ours")
    answer = np.load(FIXTURES / f"{name}.npz")
    ours = msdm_jax.load("ours").denoise(answer["x"], answer["sigma"])
    np.testing.assert_allclose(ours, answer["denoised"], atol=1e-5)


def test_four_files_make_isdm_with_stems_taken_from_their_names(msdm, tmp_path):
    with zipfile.ZipFile(SINGLE) as source, zipfile.ZipFile("piano.ckpt", "w") as other:
        for name in source.namelist():
            content = source.read(name)
            other.writestr(name, bytes(len(content)) if "/data/" in name else content)
    inputs = ["piano.ckpt", *(shutil.copy(SINGLE, f"{stem}.ckpt") for stem in STEMS[:3])]
    msdm("--mode=import", *(f"--input={path}" for path in inputs), "--config.data.length=256")
    model, answer = msdm_jax.load("runs/isdm"), np.load(FIXTURES / "single.npz")
    assert model.stems == STEMS
    ours = model.denoise(np.repeat(answer["x"], 4, axis=1), answer["sigma"])
    np.testing.assert_allclose(ours[:, :3], np.repeat(answer["denoised"], 3, axis=1), atol=1e-5)
    skip = 0.01 / (0.01 + answer["sigma"][:, None] ** 2)  # all that zero weights leave
    np.testing.assert_allclose(ours[:, 3], np.clip(skip * answer["x"][:, 0], -1, 1), atol=1e-5)

    song = write(tmp_path / "song.wav", tone(440, 0.02), subtype="FLOAT")
    msdm("--mode=separate", "--config=configs/isdm.py", f"--input={song}")
    np.testing.assert_allclose(
        read_stems(tmp_path / "output/song").sum(0)[0], tone(440, 0.02), atol=1e-5
    )
    shutil.rmtree("runs/isdm/drums")
    msdm("--mode=separate", "--config=isdm", fails="no checkpoint for drums")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize("zipped", [True, False])
def test_foreign_objects_are_refused_and_never_run(msdm, tmp_path, zipped):
    content = pickle.dumps({"state_dict": Trap()})
    (tmp_path / "bad.ckpt").write_bytes(content)
    if zipped:
        with zipfile.ZipFile("bad.ckpt", "w") as archive:
            archive.writestr("archive/data.pkl", content)
    assert "bad.ckpt" in msdm("--mode=import", "--input=bad.ckpt", fails="foreign object")
    assert sorted(os.listdir()) == ["bad.ckpt", "runs"]
    assert not os.listdir("runs")


def test_other_bad_imports_get_one_line(msdm, tmp_path):
    (tmp_path / "cut.ckpt").write_bytes(JOINT.read_bytes()[:100_000])
    msdm("--mode=import", "--input=cut.ckpt", fails="cut.ckpt: truncated")
    msdm("--mode=import", "--input=none.ckpt", fails="none.ckpt")
    msdm("--mode=import", f"--input={FIXTURES}/legacy.pth", fails="not a Lightning checkpoint")
    msdm("--mode=import", f"--input={JOINT}", "--config.data.stems=a,b", fails="has 4 stems")
    msdm("--mode=import", f"--input={JOINT}", "--output=.", fails="already exists")
    msdm("--mode=separate", f"--checkpoint={JOINT}", fails="--mode=import")


def test_the_legacy_format_with_strides_and_offsets():
    with open_torch(FIXTURES / "legacy.pth") as saved:
        assert saved["matrix"].numpy().tolist() == [[0, 3], [1, 4], [2, 5]]
        assert saved["half"].numpy().tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("offset", "shape", "strides"), [(3, (2,), (1,)), (0, (2,), (9,)), (0, (9,), (0,))]
)
def test_a_tensor_cannot_reach_outside_its_storage(offset, shape, strides):
    with pytest.raises((ValueError, TypeError)):
        Tensor(lambda: np.zeros(4, "f"), offset, shape, strides).numpy()


def test_damaged_and_future_checkpoints_get_one_line(msdm, tmp_path):
    msdm("--mode=import", f"--input={SINGLE}", "--output=ours")
    msdm("--mode=separate", "--checkpoint=ours", fails="models only the mixture")
    for path in (tmp_path / "ours/weights").rglob("d/*"):
        path.write_bytes(path.read_bytes()[:20])
    msdm("--mode=generate", "--checkpoint=ours", fails="ours: its weights are missing or damaged")
    manifest = tmp_path / "ours/msdm.json"
    manifest.write_text(json.dumps({"format_version": 99}))
    msdm("--mode=generate", "--checkpoint=ours", fails="needs a newer release")
    manifest.write_text("{")
    msdm("--mode=generate", "--checkpoint=ours", fails="msdm.json: not readable")
