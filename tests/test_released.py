"""The authors' checkpoints in the forms that they come in: archives, folders and older files."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, STEMS

from msdm_jax import MsdmError
from msdm_jax.checkpoints import archives, roles, store
from msdm_jax.config import load_config

FOLDERS = {  # from their configs
    "bass": "laced-dream-329",
    "drums": "ancient-voice-289",
    "guitar": "honest-fog-332",
    "piano": "ruby-dew-290",
    "separation": "avid-darkness-164",
    "generation": "glorious-star-335",
}
MARKS = dict(zip(FOLDERS, (1.0, 2.0, 3.0, 4.0, 5.0, 6.0), strict=True))


def rewrite(source, target, change):
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(FIXTURES / source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))


def lay_out(root, names):
    """Every weight of a file is its mark, so that it can be recognised afterwards."""
    for name in names:

        def mark(member, content, value=MARKS[name]):
            return (
                np.full(len(content) // 4, value, "f").tobytes() if "/data/" in member else content
            )

        source = "single.ckpt" if name in STEMS else "run.ckpt"
        rewrite(source, root / FOLDERS[name] / "epoch=1-valid_loss=0.1.ckpt", mark)


def mark_of(folder):
    checkpoint = store.open_checkpoint(Path(folder))
    like = {"frequencies": np.zeros(4, "f")}
    return checkpoint.config.data.target, float(checkpoint.read("weights", like)["frequencies"][0])


def test_an_archive_of_everything_gives_each_model_its_place(msdm, tmp_path):
    lay_out(tmp_path / "source/ckpts", FOLDERS)
    (tmp_path / "source/ckpts/ruby-dew-290/._epoch=1.ckpt").write_text("left by macOS")
    out = msdm("--mode=import", "--input", shutil.make_archive("all", "tar", "source"))
    for stem in STEMS:
        assert f"{FOLDERS[stem]}/epoch=1-valid_loss=0.1.ckpt: {stem}\n" in out
        assert mark_of(f"runs/isdm/{stem}") == (stem, MARKS[stem])
    assert mark_of("runs/msdm") == ("", MARKS["separation"])
    assert mark_of("runs/msdm/generation") == ("", MARKS["generation"])
    assert [c.path for c in store.find(Path("runs/msdm"))] == [Path("runs/msdm")]
    assert "model for separation" in out
    assert "--checkpoint=runs/msdm/generation\n" in out
    assert sorted(os.listdir("runs")) == ["isdm", "msdm"]
    assert sorted(os.listdir()) == ["all.tar", "runs", "source"]


@pytest.mark.parametrize("form", ["folder", "files", "zip", "gztar"])
def test_every_form_gives_the_same_files_and_stems(tmp_path, form):
    lay_out(root := tmp_path / "piano/ckpts", STEMS)
    paths = {"folder": [root], "files": sorted(root.glob("*/*"), reverse=True)}.get(form)
    paths = paths or [Path(shutil.make_archive(tmp_path / "bass", form, root))]
    found = archives.find(paths, tmp_path)
    assigned = roles.assign(list(found), load_config("msdm").data)
    assert sorted(role.target for role in assigned) == list(STEMS)
    for role in assigned:
        original = next((root / FOLDERS[role.target]).iterdir())
        assert found[role.file].read_bytes() == original.read_bytes()


def assign(names):
    found = [Path("/piano", name) for name in names.split()]
    return " ".join(role.target for role in roles.assign(found, load_config("msdm").data))


def test_stems_go_by_path_and_are_never_guessed():
    assert assign("a-drums ruby-dew-290/a Bass/logs/a guitar") == "drums piano bass guitar"
    assert assign("honest-fog-332/a") == "guitar"
    assert assign("mixture/last") == "mixture"
    with pytest.raises(MsdmError, match="names none of bass"):
        assign("a b c d")
    with pytest.raises(MsdmError, match="are both bass"):
        assign("bass/a bass/b drums guitar")
    with pytest.raises(MsdmError, match="none for piano"):
        assign("bass drums guitar")


def test_a_lone_file_of_one_channel_must_say_what_it_models(msdm):
    flags = "--mode=import", "--input", shutil.copy(FIXTURES / "single.ckpt", "last.ckpt")
    msdm(*flags, fails="last.ckpt: its path names no stem")
    assert "last.ckpt: drums" in msdm(*flags, "--config.data.target=drums")


def test_a_file_without_settings_takes_only_those_that_are_known(msdm):
    rewrite(
        "run.ckpt", "old.ckpt", lambda _, c: c.replace(b"hyper_parameters", b"other_parameters")
    )
    small = dict(channels=8, patch_factor=2, multipliers="1,1", factors=2, blocks=1, groups=2)
    small |= dict(attention=False, bottleneck_attention=False)
    flags = ["--mode=import", "--input=old.ckpt"]
    flags += [f"--config.network.wave.{key}={value}" for key, value in small.items()]
    msdm(*flags, fails="old.ckpt: has no hyper_parameters")
    stated = [*flags, "--config.network.sigma_data=0.1"]
    msdm(*stated, "--config.network.wave.factors=4", fails="is [5, 8, 8], not [9, 8, 8]")
    msdm(*stated, "--output=mine")
    Path("avid-darkness-164").mkdir()
    flags[1] = f"--input={shutil.move('old.ckpt', 'avid-darkness-164')}"
    msdm(*flags, "--output=released")
    for folder, sigma_data in (("mine", 0.1), ("released", 0.2)):
        network = json.loads(Path(folder, "msdm.json").read_text())["config"]["network"]
        assert (network["sigma_data"], network["wave"]["groups"]) == (sigma_data, 2)
