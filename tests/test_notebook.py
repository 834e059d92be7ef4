import importlib.metadata
import io
import re
import shutil
import sys
import tarfile
import types
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from helpers import FIXTURES, ROOT, TINY, write_track

from msdm_jax.evaluation.journal import Journal

JOINT = FIXTURES / "joint.ckpt"
SINGLE = FIXTURES / "single.ckpt"
NOTEBOOKS = {path.stem for path in ROOT.glob("notebooks/*.ipynb")}
NEED_MORE_MEMORY = {"reproduce", "train"}  # These raise JAX's share of the GPU's memory.


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / "tour.ipynb", as_version=4)
    for cell in notebook.cells:  # Fewer steps, and nothing else changed.
        cell.source = re.sub(r"(?m)^STEPS = \d+", "STEPS = 5", cell.source)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    assert outputs.count("<audio") >= 7
    assert "image/png" in outputs


@pytest.mark.slow
def test_the_samplers_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / "samplers.ipynb", as_version=4)
    for cell in notebook.cells:  # One rival, few clips and few passes, and nothing else changed.
        cell.source = re.sub(r'\["fast", .*"mmps"\]', '["fast"]', cell.source)
        for name, value in dict(CLIPS=6, TRIALS=2, BUDGET=4).items():
            cell.source = re.sub(rf"(?m)^{name} = \d+", f"{name} = {value}", cell.source)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = str([cell.get("outputs") for cell in notebook.cells])
    assert outputs.count("image/png") == 2
    assert re.search(r"\| mine +\| sigma_max=.*?± \d\.\d+ +\| (1|2|1 to 2) ", outputs)
    assert "toprule" in outputs


def cells(name):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def test_every_notebook_installs_alike():
    assert len({cells(path.stem)[0] for path in ROOT.glob("notebooks/*.ipynb")}) == 1


@pytest.mark.parametrize(
    ("present", "source", "wanted"),
    [
        ("nothing", "..", ".."),
        ("nvidia-smi", "..", "..[cuda]"),
        ("nvidia-smi", "no/clone", "./msdm-jax.zip[cuda]"),
        ("libtpu", "git+https://host/repo", "msdm-jax[tpu] @ git+https://host/repo"),
    ],
)
def test_the_install_step_suits_the_runtime(monkeypatch, present, source, wanted):
    (command,) = install(monkeypatch, present, source)
    assert wanted in command


def install(monkeypatch, present="nothing", source="..", status=0):
    """Runs the first cell with a stand-in for pip, and returns the commands that it got."""
    uploader = types.SimpleNamespace(upload=lambda: {"msdm-jax.zip": b""})
    commands = []

    def run(command, check):
        commands.append(command)
        return types.SimpleNamespace(returncode=status)

    packages = [importlib.metadata.distribution(name) for name in ("numpy", "ruff")]
    with monkeypatch.context() as patch:
        patch.chdir(ROOT / "notebooks")
        patch.setitem(sys.modules, "google.colab.files", uploader)
        for probe in ("shutil.which", "importlib.util.find_spec"):
            patch.setattr(probe, lambda name: name == present)
        patch.setattr("importlib.metadata.distributions", lambda: packages)
        patch.setattr("subprocess.run", run)
        exec(cells("tour")[0].replace('".."', repr(source)), {})
    return commands


def test_pip_may_not_replace_a_package_that_is_loaded(monkeypatch):
    ((*_, flag, pins),) = install(monkeypatch)
    assert (flag, Path(pins).read_text()) == ("--constraint", f"numpy=={np.__version__}\n")
    with pytest.raises(RuntimeError, match="Restart the session"):
        install(monkeypatch, status=1)


@pytest.mark.parametrize("name", sorted(NOTEBOOKS | NEED_MORE_MEMORY))
def test_a_notebook_sets_only_the_current_name_for_a_cards_memory(name):
    source = "\n".join(cells(name))
    lines = [line for line in source.splitlines() if "MEM_FRACTION" in line]
    if name in NEED_MORE_MEMORY:
        environ = {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.5"}
        exec("\n".join(lines), {"os": types.SimpleNamespace(environ=environ)})
        assert environ == {"XLA_CLIENT_MEM_FRACTION": "0.95"}
    else:
        assert lines == []


def run_in(folder, name, flags, monkeypatch):
    """In this process, so that its downloads reach the stand-ins. Only its sizes are changed."""
    folder.mkdir(exist_ok=True)
    monkeypatch.chdir(folder)
    source = "\n".join(cells(name)).replace("COUNT = 8", "COUNT = 2")
    exec(source.replace("FLAGS = [", f"FLAGS = {list(flags)} + ["), {})


def disconnect(old, new):
    """Only what is on Drive comes back, and with new times."""
    shutil.copytree(old / "kept", new / "kept", copy_function=shutil.copyfile)
    shutil.rmtree(old)


def packed(files, mode="w"):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode=mode) as tar:
        for name, path in files.items():
            tar.add(path, name)
    return archive.getvalue()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiles")
def test_the_reproduction_goes_on_after_a_disconnect(drive, tmp_path, monkeypatch, capsys):
    for number in (1876, 1877):
        write_track(tmp_path / f"slakh/test/Track0{number}", seed=number, seconds=0.1)
    isdm = "laced-dream-329", "ancient-voice-289", "honest-fog-332", "ruby-dew-290"
    drive.by_name = {
        "msdm": packed({"avid-darkness-164/a.ckpt": JOINT}),
        "isdm": packed({f"{run}/a.ckpt": SINGLE for run in isdm}),
        "slakh-test": packed({"slakh2100": tmp_path / "slakh"}, "w:xz"),
    }
    quick = [f"--config.{task}.steps=5" for task in ("generate", "accompany")]
    quick += ["--config.separate.steps=20", "--config.inference.chunk=384"]
    written = []
    write = Journal.write
    limit = 30

    def until_the_disconnect(journal, entry, arrays):
        if len(written) == limit:
            raise KeyboardInterrupt
        written.append(entry)
        write(journal, entry, arrays)

    monkeypatch.setattr(Journal, "write", until_the_disconnect)
    run_in(tmp_path / "first", "reproduce", quick, monkeypatch)
    assert re.search(r"ISDM Dirac \(correction\) +\S.* published: 17.27", capsys.readouterr().out)
    assert not Path("kept/results/index.html").exists()

    disconnect(tmp_path / "first", tmp_path / "second")
    drive.asked.clear()
    limit = None
    run_in(tmp_path / "second", "reproduce", quick, monkeypatch)
    assert Path("kept/results/index.html").exists()
    assert drive.asked == {"slakh-test"}
    assert len(set(written)) == len(written) > 30
    assert sorted(written) == sorted(path.stem for path in Path("kept/results/journal").iterdir())


@pytest.mark.slow
def test_training_goes_on_after_a_disconnect(server, tmp_path, monkeypatch, capsys):
    quick = "inference.chunk=4096", "separate.steps=2", "separate.posterior=projected"
    tiny = [*TINY, *(f"--config.{setting}" for setting in quick)]
    run_in(tmp_path / "first", "train", [*tiny, "--config.train.steps=2"], monkeypatch)
    disconnect(tmp_path / "first", tmp_path / "second")
    run_in(tmp_path / "second", "train", [*tiny, "--config.train.steps=3"], monkeypatch)
    assert "from its step 2" in capsys.readouterr().out
    assert Path("kept/colab/checkpoints/00000003").is_dir()
