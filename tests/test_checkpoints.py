"""Importing PyTorch files, and opening our own."""

import json
import shutil
import zipfile

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from helpers import FIXTURES, STEMS, read_stems, tone, write

import msdm_jax
from msdm_jax.checkpoints import store
from msdm_jax.errors import MsdmError

pytestmark = pytest.mark.usefixtures("quick_compiles")

JOINT = FIXTURES / "joint.ckpt"
SINGLE = FIXTURES / "single.ckpt"


@pytest.mark.parametrize("name", ["joint", "single", "run"])
def test_an_imported_denoiser_matches_pytorch(msdm, name):
    msdm("--mode=import", f"--input={FIXTURES / name}.ckpt", "--output=ours", "--config=mixture")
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
    model = msdm_jax.load("runs/isdm")
    answer = np.load(FIXTURES / "single.npz")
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


def test_other_bad_imports_get_one_line(msdm, tmp_path):
    (tmp_path / "cut.ckpt").write_bytes(JOINT.read_bytes()[:100_000])
    msdm("--mode=import", "--input=cut.ckpt", fails="cut.ckpt: truncated")
    msdm("--mode=import", "--input=none.ckpt", fails="none.ckpt")
    msdm("--mode=import", f"--input={FIXTURES}/legacy.pth", fails="not a Lightning checkpoint")
    msdm("--mode=import", f"--input={JOINT}", "--config.data.stems=a,b", fails="has 4 stems")
    msdm("--mode=import", f"--input={JOINT}", "--output=.", fails="already exists")
    msdm("--mode=separate", f"--checkpoint={JOINT}", fails="--mode=import")


def test_damaged_and_future_checkpoints_get_one_line(msdm, tmp_path):
    msdm("--mode=import", f"--input={SINGLE}", "--output=ours", "--config=mixture")
    msdm("--mode=separate", "--checkpoint=ours", fails="models only the mixture")
    for path in (tmp_path / "ours/weights").rglob("d/*"):
        path.write_bytes(path.read_bytes()[:20])
    msdm("--mode=generate", "--checkpoint=ours", fails="ours: its weights are missing or damaged")
    manifest = tmp_path / "ours/msdm.json"
    manifest.write_text(json.dumps({"format_version": 99}))
    msdm("--mode=generate", "--checkpoint=ours", fails="needs a newer release")
    manifest.write_text("{")
    msdm("--mode=generate", "--checkpoint=ours", fails="msdm.json: not readable")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A small checkpoint, its trees, and its files that hold anything."""
    rng = np.random.default_rng(0)
    folder = tmp_path_factory.mktemp("saved") / "model"
    tree = {"small": rng.normal(size=3), "large": rng.normal(size=(40, 50))}
    trees = {"weights": jax.tree.map(np.float32, tree), "state": {"step": np.int32(7)}}
    config = store.open_checkpoint(FIXTURES / "format1/spectral").config
    store.Checkpoint(folder, config, 0.125, 7, 0.5).write(**trees)
    return folder, trees, [p for p in sorted(folder.rglob("*")) if p.is_file() and p.read_bytes()]


def contents(folder, trees):
    found = store.open_checkpoint(folder)
    arrays = {name: jax.tree.map(np.asarray, found.read(name, trees[name])) for name in trees}
    return found.config.to_dict(), found.level, found.step, found.validation_loss, arrays


def test_flipped_bits_anywhere_give_the_same_contents_or_one_line(saved, capfd):
    folder, trees, paths = saved
    whole = contents(folder, trees)
    rng = np.random.default_rng(1)
    refused = []
    np.testing.assert_equal(whole[1:], (0.125, 7, 0.5, trees))
    for path in paths * 4 + [folder / "msdm.json"] * 300:
        content = path.read_bytes()
        damaged = bytearray(content)
        for bit in rng.choice(8 * len(content), rng.integers(1, 3), replace=False):
            damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            np.testing.assert_equal(contents(folder, trees), whole)
        except MsdmError as error:
            refused.append((path, str(error)))
        finally:
            path.write_bytes(content)
    assert {path for path, _ in refused} == set(paths)
    assert all(line.startswith(str(folder)) and "\n" not in line for _, line in refused)
    assert not capfd.readouterr().err


def test_a_manifest_may_be_reformatted_or_edited_on_purpose(saved, tmp_path):
    folder = shutil.copytree(saved[0], tmp_path / "copy")
    path = folder / "msdm.json"
    manifest = json.loads(path.read_text())
    path.write_text(json.dumps(manifest, indent=4, sort_keys=True), newline="\r\n")
    assert store.open_checkpoint(folder).level == 0.125
    path.write_text(json.dumps(manifest | {"level": 0.25}))
    with pytest.raises(MsdmError, match='delete its "checksum"'):
        store.open_checkpoint(folder)
    del manifest["checksum"]
    path.write_text(json.dumps(manifest | {"level": 0.5}))
    assert contents(folder, saved[1])[1] == 0.5


def test_arrays_that_a_network_lacks_are_refused(saved):
    with pytest.raises(MsdmError, match="large in its weights does not fit its settings"):
        store.open_checkpoint(saved[0]).read("weights", {"small": np.zeros(3)}, whole=True)


def test_a_cut_checkpoint_without_checksums_gets_one_line(tmp_path, capfd):
    folder = shutil.copytree(FIXTURES / "format1/bands", tmp_path / "old")
    largest = max(folder.glob("weights/ocdbt*/d/*"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:5000])
    with pytest.raises(MsdmError, match="its weights are missing or damaged"):
        msdm_jax.load(folder)
    assert not capfd.readouterr().err


def test_orbax_itself_reads_the_same_arrays(saved):
    for folder in (saved[0], FIXTURES / "format1/run/checkpoints/00000002"):
        checkpoint = store.open_checkpoint(folder)
        assert checkpoint.trees == ("state", "weights")
        for tree in checkpoint.trees:
            theirs = ocp.PyTreeCheckpointer().restore(folder / tree)
            np.testing.assert_equal(checkpoint.arrays(tree), theirs)


@pytest.mark.parametrize("lost", ["msdm.json", "weights/manifest.ocdbt"])
def test_a_workdir_falls_back_from_a_damaged_checkpoint(saved, tmp_path, capfd, lost):
    older, newer = (shutil.copytree(saved[0], tmp_path / f"checkpoints/{n}") for n in (7, 10))
    assert store.find(tmp_path)[0].path == newer
    (newer / lost).unlink()
    assert store.find(tmp_path)[0].path == older
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith(f"warning: {newer}")
    assert line.endswith("falling back to step 7")
    (older / "state/manifest.ocdbt").unlink()
    with pytest.raises(MsdmError, match=str(newer)):
        store.latest(tmp_path / "checkpoints", "weights", "state")


def test_a_prepared_dataset_is_not_taken_for_a_checkpoint(tmp_path):
    """A run that stops before its first save leaves only its dataset."""
    shutil.copytree(FIXTURES / "format2/corpus/songs", tmp_path / "dataset")
    for path in (tmp_path, tmp_path / "dataset"):
        with pytest.raises(msdm_jax.MsdmError, match="holds no checkpoint"):
            msdm_jax.load(path)
