"""The command line, as a musician meets it."""

import glob
import itertools
import os
import re
import subprocess
import sys
import tracemalloc
import types

import numpy as np
import pytest
import soundfile
from helpers import FIXTURES, ROOT, STEMS, complaints, read_stems, start, tone, write

import msdm_jax
from msdm_jax import MsdmError, bundled, progress
from msdm_jax.audio import decode
from msdm_jax.cli import common, flags
from msdm_jax.inference.editing import Edit
from msdm_jax.inference.engine import Engine
from msdm_jax.storage import usercode

SIX = (*STEMS, "vocals", "other")


@pytest.fixture
def msdm(msdm, model, monkeypatch):
    """Commands share the bundled model's weights, read once."""
    monkeypatch.setattr("msdm_jax.inference.loading.load_denoiser", lambda *_: model.denoiser)
    return msdm


def test_the_demo_is_quiet_and_needs_no_training_libraries(tmp_path):
    as_a_user = os.environ | {"PYTHONPROFILEIMPORTTIME": "1", "XLA_FLAGS": ""}
    process = start("--mode=separate", cwd=tmp_path, env=as_a_user)
    out, err = process.communicate()
    assert process.returncode == 0
    assert "SI-SDRi" in out
    assert all(line.startswith("import time:") for line in complaints(err))
    assert not {"grain", "tensorflow_datasets", "torch", "scipy.ndimage"} & set(err.split())
    assert read_stems(tmp_path / "output/example", SIX).shape == (6, 1, 262_144)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", ROOT / "run.py", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "accompany" in result.stdout
    assert not {"numpy", "jax"} & set(result.stderr.split())


def test_a_folder_with_awkward_names_and_one_bad_file(msdm, tmp_path):
    names = [
        "a.wav",
        "a.mp3",
        "04 練習 é v1.2.flac",
        "A.B.C..wav",
        "end .wav",
        "...wav",
        "deep/a.wav",
    ]
    for name in names:
        write(
            tmp_path / "in" / name, [tone(220, 0.2, 44_100)] * 2, 44_100, format=name.split(".")[-1]
        )
    (tmp_path / "in/bad.wav").write_text("<html>")
    (tmp_path / "in/cover.jpg").write_text("not for us")
    assert "7 of 8" in msdm(
        "--mode=separate", "--input=in", "--output=in/out", fails="bad.wav: not audio"
    )
    folders = ["a.wav", "a.mp3", "04 練習 é v1.2", "A.B.C.", "end ", "unnamed", "deep/a"]
    for name, folder in zip(names, folders, strict=True):
        original = soundfile.read(tmp_path / "in" / name)[0].T
        np.testing.assert_allclose(
            read_stems(tmp_path / "in/out" / folder, SIX).sum(0), original, atol=1e-4
        )
    assert "7 of 8" in msdm("--mode=separate", "--input=in", "--output=in/out", fails="bad.wav")
    assert len(os.listdir("in/out")) == 7


def test_separate_runs_do_not_overwrite_each_other(msdm, tmp_path):
    for name in ("a.wav", "a.flac", "a.wav"):
        msdm("--mode=separate", f"--input={write(tmp_path / name, tone(220))}")
    assert sorted(os.listdir("output")) == ["a", "a.flac"]


def test_two_stems_in_another_format_with_a_known_stem(msdm, tmp_path):
    write(tmp_path / "song.wav", tone(110) + tone(880))
    write(tmp_path / "have/Bass.wav", tone(110))
    msdm("--mode=separate", "--input=song.wav", "--two_stems=bass", "--format=flac", "--known=have")
    assert sorted(glob.glob("*", root_dir="output/song")) == ["bass.flac", "no_bass.flac"]
    stems = read_stems(tmp_path / "output/song", ["bass", "no_bass"], ".flac")[:, 0]
    np.testing.assert_allclose(stems, [tone(110), tone(880)], atol=1e-4)


def test_short_files_share_a_batch(msdm, tmp_path, monkeypatch):
    def counted(engine, chunks, *rest):
        sizes.append(len(chunks))
        return [np.zeros(observation.stems.shape, "f") for _, observation in chunks]

    sizes = []
    monkeypatch.setattr(Engine, "sample", counted)
    for name in "abc":
        write(tmp_path / f"in/{name}.wav", tone(220))
    msdm("--mode=separate", "--input=in", "--config.inference.batch=4")
    assert sizes == [3]


def test_a_configs_inference_section_holds_beside_a_checkpoint(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from msdm_jax.config import load_config\n"
        "def get_config():\n"
        "    config = load_config('msdm')\n"
        "    config.inference.chunk, config.inference.batch = 4096, 2\n"
        "    return config\n"
    )
    command = ["--mode=separate", "--checkpoint=mini", f"--config={tmp_path / 'mine.py'}"]
    (found,) = common.choose_checkpoints(flags.parse([*command, "--config.inference.batch=3"]))
    assert (found.config.inference.chunk, found.config.inference.batch) == (4096, 3)
    assert found.config.data.name == "mini"


def test_a_named_class_gives_an_instance_unless_it_needs_arguments(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text("Empty, Needy, ready = list, range, range(3)")
    assert usercode.named(f"{path}:Empty", "--network") == []
    assert usercode.named(f"{path}:ready", "--network") == range(3)
    with pytest.raises(MsdmError, match="name an instance of Needy"):
        usercode.named(f"{path}:Needy", "--network")


@pytest.mark.parametrize("mode", ["edit --redo=bass:1-2", "accompany"])
def test_a_song_over_the_limit_is_refused_from_its_header(msdm, tmp_path, monkeypatch, mode):
    write(tmp_path / "long/bass.flac", np.zeros(3_601_000, "f"), 1000)
    monkeypatch.delattr(decode.AudioFile, "blocks")
    msdm(*f"--mode={mode} --input=long".split(), fails="the limit is 3600")


def test_an_edit_keeps_every_stem_and_holds_little_of_a_long_song(msdm, tmp_path, monkeypatch):
    monkeypatch.setattr(Edit, "_redo", lambda *_: None)
    for stem, hertz in {"bass": 100, "vocals": 900}.items():
        write(tmp_path / f"band/{stem}.wav", tone(hertz, 900, 8000), 8000)
    tracemalloc.start()
    msdm("--mode=edit", "--input=band", "--redo=bass:2-4")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 900 * 8000 * 4  # the bytes of one stem
    np.testing.assert_array_equal(
        *(read_stems(tmp_path / folder, ["vocals"]) for folder in ("band", "output/band"))
    )
    write(tmp_path / "band/kazoo.wav", tone(300))
    msdm("--mode=edit", "--input=band", "--redo=bass:2-4", fails="kazoo.wav")


def test_shifts_reach_the_model(msdm, model, tmp_path):
    audio = tone(110) + tone(880)
    write(tmp_path / "song.wav", audio, subtype="FLOAT")
    msdm("--mode=separate", "--input=song.wav", "--shifts=2", "--stems=band")
    expected = list(model.separate(audio, 22_050, shifts=2).values())
    np.testing.assert_allclose(read_stems(tmp_path / "output/song")[:, 0], expected, atol=1e-4)
    msdm("--mode=separate", "--shifts=0", fails="shifts: must be a whole number from 1 to 16")
    msdm("--mode=evaluate", "--shifts=2", "--task=generate", fails="no meaning with --task")


def test_generate_and_accompany_write_stems_and_their_mixture(msdm, tmp_path):
    msdm("--mode=generate", "--seconds=0.5", "--count=2", "--config.generate.steps=5")
    given = write(
        tmp_path / "jam/drums.flac", [tone(100, rate=48_000), tone(200, rate=48_000)], 48_000
    )
    msdm("--mode=accompany", "--input=jam", "--config.accompany.steps=5")
    for folder, shape in [("000", (1, 11_025)), ("001", (1, 11_025)), ("jam", (2, 24_000))]:
        *stems, mixture = read_stems(tmp_path / "output" / folder, [*STEMS, "mixture"])
        assert mixture.shape == shape
        np.testing.assert_allclose(sum(stems), mixture, atol=1e-6)
    np.testing.assert_array_equal(stems[1], soundfile.read(given)[0].T)
    msdm("--mode=accompany", "--input=jam", "--output=.", fails="would replace the input")
    given.rename("jam/kazoo.flac")
    msdm("--mode=accompany", "--input=jam", fails="unknown stem 'kazoo'")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("--mode=seperate", "invalid choice"),
        ("--mode=separate --seconds=3", "no meaning"),
        ("--mode=separate --config=nope", "no such config"),
        ("--mode=separate --config=configs/msdm.py", "--mode=import"),
        ("--mode=separate --checkpoint=nope", "nope: no such checkpoint"),
        ("--mode=separate --two_stems=kazoo", "unknown stem 'kazoo'"),
        ("--mode=separate --config.separate.chrun=3", "did you mean separate.churn?"),
        ("--mode=separate --config.separate.constrained=kazoo", "unknown stem 'kazoo'"),
        ("--mode=separate --input=.", "holds no audio files"),
        (f"--mode=separate --output={FIXTURES}/legacy.pth", "must be a folder"),
        ("--mode=generate --seconds=-1", "seconds"),
        ("--mode=generate --count=1000000000", "a whole number from 1 to 1000000,"),
        ("--mode=generate --output=gs://bucket", "is a URL"),
        ("--mode=generate --meter=1", "meter: must be"),
        ("--mode=evaluate --task=gap", "choose from separate, generate, accompany"),
        ("--mode=generate --preset=gaussian", "no preset"),
        ("--mode=train --config=small --config.train.steps=many", "train.steps"),
        ("--mode=train --config=small --config.train.batch_size=0", "must be positive"),
        ("--mode=train --config=isdm:kazoo", "unknown value 'kazoo'"),
        ("--mode=separate --two-stems=bass", "unrecognized"),
        ("--mode=separate --loss=mine.py:loss", "no meaning"),
        ("--mode=separate --network=mine.py", "must be like FILE.py:NAME"),
        ("--mode=separate --network=mine.py:Net", "mine.py: no such file"),
        ("--mode=train --config=small --output=run", "--output: has no meaning with --mode=train"),
        ("--mode=prepare --input=. --output=data", "--output: has no meaning"),
        ("--mode=prepare --input=. --seed=1", "--seed: has no meaning"),
        ("--mode=generate --input=song.wav", "--input: has no meaning"),
        ("--mode=import --input=a.ckpt --workdir=run", "--workdir: has no meaning"),
        ("--mode=tally --input=. --format=wav", "--format: has no meaning"),
        ("--mode=separate --checkpoint=mini --workdir=run", "--workdir: has no meaning"),
        ("--mode=separate --config.generate.steps=5", "takes --config.separate.KEY"),
        ("--mode=separate --config.data.sample_rate=44100", "the checkpoint has 22050"),
        ("--mode=evaluate --input=. --estimates=. --preset=fast", "--preset: has no meaning"),
        ("--mode=evaluate --input=. --format=flac", "unless --page"),
        ("--mode=evaluate --input=. --vggish=a.pth", "--vggish: has no meaning"),
        ("--mode=evaluate --input=. --hosts=2", "--hosts: has no meaning"),
        ("--mode=train", "needs a --config"),
        ("--mode=prepare --input=nope", "nope: no such folder"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(msdm, command, cause):
    msdm(*command.split(), fails=cause)
    assert not os.listdir()


def test_every_flag_belongs_to_a_mode_and_every_mode_lists_real_flags():
    defined = set(vars(flags._parser().parse_args(["--mode=tally"]))) - {"mode"}
    listed = {flag for mode in flags.MODES.values() for flag in mode.flags.split()}
    assert defined == {flag for flag in listed if "." not in flag}


def test_a_flag_may_restate_what_a_checkpoint_was_trained_with():
    command = ["--mode=separate", "--checkpoint=mini", "--config.data.name=mini"]
    (found,) = common.choose_checkpoints(flags.parse(command))
    assert found.config.data.name == "mini"


@pytest.mark.parametrize(
    ("preset", "setting"), [("paper:steps=1", "steps=1"), ("dps:zeta=1e9,steps=2", "zeta=1e+09")]
)
def test_a_sampler_that_diverges_is_named_by_its_settings(preset, setting):
    def denoise(x, sigma):
        return x * 100 / (100 + sigma**2)

    model = msdm_jax.Model.of(denoise, ["a", "b"], 8000, 64)
    wide = f"{preset},sigma_max=50"
    with pytest.raises(MsdmError, match=f"the sampler diverged with .*{re.escape(setting)}"):
        model.separate(tone(440, 0.008, 8000), 8000, sampler=wide)


def test_a_named_file_imports_the_files_beside_it_as_they_are_now(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for folder, width in ("a", 1), ("b", 2), ("a", 30):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "my_layers.py").write_text(f"WIDTH = {width}")
        (tmp_path / folder / "net.py").write_text("from my_layers import WIDTH")
        assert usercode.named(f"{tmp_path / folder}/net.py:WIDTH", "--network") == width

    (tmp_path / "my_late_part.py").write_text("VALUE = 7")
    (tmp_path / "loss.py").write_text("loss = lambda: __import__('my_late_part').VALUE")
    assert usercode.named(f"{tmp_path}/loss.py:loss", "--loss")() == 7


@pytest.mark.parametrize(
    ("seconds_a_step", "lines"),
    [(1, []), (4, ["work: 38% in 00:12, 00:20 to go", "work: 75% in 00:24, 00:08 to go"])],
)
def test_only_long_work_prints_its_progress_to_a_pipe(capsys, monkeypatch, seconds_a_step, lines):
    clock = itertools.count(0, seconds_a_step)
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.progress_bar("work") as advance:
        for _ in range(8):
            advance(1 / 8)
    assert capsys.readouterr().err.splitlines() == lines


def test_separating_a_file_imports_no_scoring_code():
    code = "import sys, msdm_jax.cli.separate; print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert "msdm_jax.cli.separate" in result.stdout.split()
    assert not {"scipy.stats", "msdm_jax.evaluation"} & set(result.stdout.split())


def test_shipped_models_go_by_name_and_stand_in_for_a_config(msdm, tmp_path, monkeypatch):
    monkeypatch.setattr(bundled, "NAMES", ("model",))
    (tmp_path / "mine.py").write_text(
        "from msdm_jax.config import load_config\n"
        "def get_config():\n"
        "    config = load_config('bundled')\n"
        "    config.workdir = 'runs/model'\n"
        "    return config\n"
    )
    separate = "--mode=separate", f"--input={write(tmp_path / 'song.wav', tone(220))}"
    assert "Wrote" in msdm(*separate, "--checkpoint=model")
    assert "uses the weights that ship with it" in msdm(*separate, "--config=mine.py")
    os.mkdir("model")
    msdm(*separate, "--checkpoint=model", fails="model: holds no checkpoint")


def test_a_flag_takes_several_values_after_an_equals_sign():
    args = flags.parse(["--mode=separate", "--input=a=1.wav", "b.wav", "--input=-c.wav"])
    assert [path.name for path in args.input] == ["a=1.wav", "b.wav", "-c.wav"]
