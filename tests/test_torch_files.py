"""Reading PyTorch files that may hold anything: nothing runs, and every fault is one line."""

import argparse
import collections
import contextlib
import dataclasses
import functools
import io
import os
import pickle
import pickletools
import sys
import tarfile
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st

from msdm_jax import MsdmError
from msdm_jax.checkpoints import authors, pickles, store
from msdm_jax.checkpoints.pytorch import Tensor, open_torch
from msdm_jax.cli import flags, import_
from msdm_jax.config import load_config

RUN = FIXTURES / "run.ckpt"


def load(content):
    return pickles.load(io.BytesIO(content), lambda record: record, lambda reference: None)


def repack(change, compression=zipfile.ZIP_STORED):
    """The Lightning run's file with its pickle changed, and checksums to match."""
    packed = io.BytesIO()
    with zipfile.ZipFile(RUN) as source, zipfile.ZipFile(packed, "w", compression) as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, change(content) if name.endswith("data.pkl") else content)
    return packed.getvalue()


NAMES = st.text(max_size=5)
PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(NAMES, inner),
    max_leaves=12,
)


@given(PLAIN)
def test_plain_data_reads_as_pickle_wrote_it(value):
    for protocol in range(6):
        assert load(pickle.dumps([value, value], protocol)) == [value, value]


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.parametrize("protocol", range(6))
def test_objects_of_any_class_are_inert(tmp_path, monkeypatch, protocol):
    monkeypatch.chdir(tmp_path)
    cycle = [Trap(), np.eye(2), {1, 2}, frozenset("a"), collections.deque("ab"), bytearray(3), 1j]
    cycle += [collections.Counter([(1, 2)]), functools.partial(print, 1), Path("a"), cycle]
    content = load(pickle.dumps({"others": cycle, "map": collections.OrderedDict(a=1)}, protocol))
    assert content["map"] == {"a": 1}
    assert content["others"][0].arguments == ("sprung",)
    assert not os.listdir()


def test_a_module_that_a_file_names_is_not_imported(msdm):
    Path("a.ckpt").write_bytes(repack(lambda p: p.replace(b"c__main__\n", b"cthis\n")))
    msdm("--mode=import", "--input=a.ckpt")
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    "content",
    [
        b"Nr\xff\xff\xff\x7f.",
        b"})" + b"2\x86" * 200 + b"Ns.",
        b"})" + b"\x85" * 20_000 + b"Ns.",
        b"c__builtin__\nbytearray\nJ\xff\xff\xff\x7f\x85R.",
        b"\x8e" + (1 << 40).to_bytes(8, "little") + b".",
    ],
    ids=["far memo", "key of 2**200 leaves", "deep key", "large object", "false length"],
)
def test_small_pickles_stay_small(content):
    tracemalloc.start()
    with contextlib.suppress(ValueError):
        load(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_endless_and_inflating_files_are_refused(msdm, monkeypatch):
    Path("a.ckpt").write_bytes(repack(lambda p: p + bytes(80 << 20), zipfile.ZIP_DEFLATED))
    msdm("--mode=import", "--input=a.ckpt", fails="far more than its own size")
    monkeypatch.setattr(pickles, "_MOST_STEPS", 1000)
    msdm("--mode=import", f"--input={RUN}", fails="over 1,000 instructions")


def test_settings_in_a_namespace_or_as_numpy_scalars():
    theirs = argparse.Namespace(channels=np.int64(24), diffusion_sigma_data=np.float32(0.25))
    for protocol in (2, 4):
        network = load_config("msdm").network
        assert authors.apply(load(pickle.dumps(theirs, protocol)), network)
        assert (network.wave.channels, network.sigma_data) == (24, 0.25)


@pytest.mark.parametrize(
    "theirs",
    [{"num_blocks": [60_000]}, {"factors": [999] * 6}, {"channels": 10**99}, {"channels": "8"}],
)
def test_absurd_settings_are_refused(theirs):
    with pytest.raises(MsdmError, match="its setting"):
        authors.apply(theirs, load_config("msdm").network)


def mutate(content, rng):
    """Cut it short, or overwrite, drop or repeat a few bytes."""
    at = rng.integers(len(content))
    span = rng.integers(1, 5)
    head = content[:at]
    tail = content[at + span :]
    choices = head, head + rng.bytes(span) + tail, head + tail, content[: at + span] + content[at:]
    return choices[rng.integers(4)]


def renumber(content, rng):
    """A pickle that is still well formed, with another shape, stride, offset or setting."""
    places = [at for op, _, at in pickletools.genops(content) if op.name == "BININT1"]
    at = rng.choice(places)
    number = int(rng.choice([-1, 0, 1, 3, 1000, 2**31 - 1]))
    return content[:at] + b"J" + number.to_bytes(4, "little", signed=True) + content[at + 2 :]


def tar_of_run(mode):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode=mode) as tar:
        member = tarfile.TarInfo("a/run.ckpt")
        member.size = RUN.stat().st_size
        tar.addfile(member, io.BytesIO(RUN.read_bytes()))
    return packed.getvalue()


DAMAGE = {
    "file": lambda rng: mutate(RUN.read_bytes(), rng),
    "pickle": lambda rng: repack(lambda content: mutate(content, rng)),
    "number": lambda rng: repack(lambda content: renumber(content, rng)),
    "legacy": lambda rng: mutate((FIXTURES / "legacy.pth").read_bytes(), rng),
    "tar": lambda rng: mutate(tar_of_run("w"), rng),
    "tgz": lambda rng: mutate(tar_of_run("w:gz"), rng),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", DAMAGE)
@settings(max_examples=int(os.environ.get("MSDM_MUTATIONS", 6)))
@given(seed=st.integers(0, 2**32))
def test_a_damaged_file_gives_a_model_or_one_line(kind, seed):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "damaged")
        output = Path(folder, "model")
        path.write_bytes(DAMAGE[kind](np.random.default_rng(seed)))
        try:
            import_.run(flags.parse(["--mode=import", f"--input={path}", f"--output={output}"]))
        except MsdmError as error:
            refusal = str(error)
        else:
            assert store.find(output)[0].config.network.kind == "wave"
            return
        assert refusal.startswith(str(path))
        assert "\n" not in refusal
        assert os.listdir(folder) == ["damaged"]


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


@dataclasses.dataclass
class Filled:
    """Pickles as PyTorch's tensors do. All of its values are the number that names its storage."""

    storage: str
    shape: tuple[int, ...]

    def __reduce__(self):
        strides = tuple(stride // 4 for stride in np.zeros(self.shape, "f").strides)
        return _rebuild_tensor_v2, (Path(self.storage), 0, self.shape, strides)


def _rebuild_tensor_v2(*arguments):
    raise AssertionError("the file's code ran")


class FloatStorage:
    pass


class TorchPickler(pickle.Pickler):
    def persistent_id(self, value):
        return ("storage", FloatStorage, value.name) if isinstance(value, Path) else None


def save_copies(path, copies):
    """Saves the run's network under each "DICTIONARY/PREFIX", filled with the number given."""
    with open_torch(RUN) as run:
        names = {key.partition("model.unet.")[2]: t for key, t in run["state_dict"].items()}
        shapes = {name: tensor.shape for name, tensor in names.items() if name}
    settings = dict(channels=8, patch_blocks=1, multipliers=[1, 1], factors=[2], num_blocks=[1])
    settings |= dict(attentions=[False], resnet_groups=2, use_attention_bottleneck=False)
    content = {"hyper_parameters": settings}
    content["itself"] = content
    for place, number in copies.items():
        *dictionaries, prefix = place.split("/")
        state = functools.reduce(
            lambda outer, key: outer.setdefault(key, {}), dictionaries, content
        )
        state |= {prefix + name: Filled(str(number), shape) for name, shape in shapes.items()}
    pickled = io.BytesIO()
    TorchPickler(pickled, 2).dump(content)
    with zipfile.ZipFile(path, "w") as file:
        ours = f"c{__name__}\n_rebuild".encode()
        file.writestr("a/data.pkl", pickled.getvalue().replace(ours, b"ctorch._utils\n_rebuild"))
        for number in set(copies.values()):
            file.writestr(f"a/data/{number}", np.full(4096, number, "f").tobytes())


@pytest.mark.parametrize(
    ("live", "averaged"),
    [
        ("state_dict/model.unet.", "state_dict/model_ema.ema_model.unet."),
        ("state_dict/ema.online_model.unet.", "state_dict/ema.ema_model.diffusion.net."),
        ("model/unet.", "ema/unet."),
        ("model/", "ema/state/module."),
    ],
)
def test_the_averaged_weights_are_imported_and_named(msdm, live, averaged):
    save_copies("a.ckpt", {live: 1, averaged: 2})
    said = msdm("--mode=import", "--input=a.ckpt", "--output=a")
    assert f"averaged weights, from {averaged.replace('/', '.').rstrip('.')}\n" in said
    weights = store.find("a")[0].arrays("weights")
    assert all(np.all(array == 2) for array in weights.values())


def test_different_weights_that_are_not_told_apart_are_refused(msdm):
    save_copies("a.ckpt", {"state_dict/teacher.": 1, "state_dict/student.unet.": 2})
    msdm("--mode=import", "--input=a.ckpt", fails="'state_dict.teacher' and 'state_dict.student")
