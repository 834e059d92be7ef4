"""What the command says about devices, and what it asks of JAX in a cluster."""

import inspect
import logging
import os
import threading
import types

import jax
import numpy as np
import pytest

from msdm_jax import MsdmError, load_config
from msdm_jax.cli import runtime
from msdm_jax.devices import hosts, parallel
from msdm_jax.families.weights import inference_precision

SLURM = dict(SLURM_NTASKS="2", SLURM_STEP_NUM_NODES="2")


@pytest.fixture
def unannounced(monkeypatch, caplog):
    monkeypatch.setattr(parallel, "_UNANNOUNCED", threading.Lock())
    caplog.set_level(logging.INFO, "msdm_jax")


def test_devices_are_named_once_when_work_begins(unannounced, caplog):
    for _ in range(2):
        parallel.scatter(np.ones(2))
    assert caplog.messages == [f"devices: 1 x {jax.devices()[0].device_kind}"]


@pytest.mark.parametrize(("platforms", "warned"), [("", True), ("cpu", False)])
def test_an_idle_gpu_is_pointed_out(unannounced, caplog, monkeypatch, platforms, warned):
    jax.devices()
    monkeypatch.setattr(parallel, "_NVIDIA_FILES", [__file__])
    monkeypatch.setattr(parallel, "platform", lambda: "cpu")
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    parallel.announce()
    assert ('pip install "jax[cuda12]' in caplog.text) == warned


@pytest.mark.parametrize(
    ("mode", "setting"), [("train", "train.accumulate"), ("generate", "inference.batch")]
)
def test_running_out_of_memory_names_a_setting(msdm, monkeypatch, mode, setting):
    size = 1 << (58 if parallel.platform() == "cpu" else 37)  # A GPU cannot even compile more.
    monkeypatch.setattr(f"msdm_jax.cli.{mode}.run", lambda _: float(jax.numpy.ones(size)[0]))
    assert setting in msdm(f"--mode={mode}", fails="out of memory")


@pytest.fixture
def connect(monkeypatch):
    """Returns the arguments that JAX would get. Nothing connects."""
    signature = inspect.signature(jax.distributed.initialize)
    calls = []
    monkeypatch.setattr(
        jax.distributed, "initialize", lambda *a, **k: calls.append(signature.bind(*a, **k))
    )

    def run(coordinator, **environment):
        for name, value in ({"CUDA_VISIBLE_DEVICES": "0,1"} | environment).items():
            monkeypatch.setenv(name, value)
        hosts.connect(coordinator, 2, 0)
        return calls[-1].arguments

    return run


@pytest.mark.parametrize("coordinator", ["auto", "node1:1234"])
@pytest.mark.parametrize(
    ("environment", "devices"),
    [
        (SLURM, []),
        (SLURM | dict(SLURM_NTASKS="8"), None),
        (SLURM | dict(SLURM_NTASKS="8", SLURM_LOCALID="3", CUDA_VISIBLE_DEVICES="0"), []),
        (SLURM | dict(JAX_LOCAL_DEVICE_IDS="1"), None),
        (dict(OMPI_COMM_WORLD_LOCAL_SIZE="1"), []),
        (SLURM | dict(OMPI_COMM_WORLD_LOCAL_SIZE="4"), None),
    ],
)
def test_a_task_alone_on_its_node_keeps_every_gpu(connect, coordinator, environment, devices):
    assert connect(coordinator, **environment)["local_device_ids"] == devices


def test_an_mpi_that_jax_does_not_know_is_asked_through_mpi4py(connect):
    assert connect("auto")["cluster_detection_method"] is None
    assert connect("auto", PMIX_RANK="0")["cluster_detection_method"] == "mpi4py"
    assert connect("auto", SLURM_STEP_NODELIST="node1")["cluster_detection_method"] is None


def test_jax_is_kept_from_taking_sigterm(connect):
    jax.config.update("jax_enable_preemption_service", True)
    connect("auto")
    assert not jax.config.jax_enable_preemption_service


@pytest.mark.parametrize("several_hosts", [False, True])
def test_several_hosts_get_no_compilation_cache_unasked(monkeypatch, several_hosts):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    runtime.set_up(several_hosts)
    assert ("JAX_COMPILATION_CACHE_DIR" in os.environ) != several_hosts
    assert logging.getLogger("jax._src.xla_bridge").isEnabledFor(logging.ERROR)


def test_memory_that_is_in_use_is_not_offered(monkeypatch):
    card = types.SimpleNamespace(memory_stats=lambda: dict(bytes_limit=100, bytes_in_use=30))
    monkeypatch.setattr(parallel, "devices", lambda: [card])
    assert parallel.memory() == 70


@pytest.mark.parametrize(
    ("capability", "name", "products", "expected"),
    [
        ("9.0", "msdm", None, "bfloat16"),
        ("12.0", "msdm", None, "bfloat16"),
        ("7.5", "msdm", None, "float32"),
        ("9.0", "cascade", None, "float32"),
        ("9.0", "msdm", "float32", "float32"),
    ],
)
def test_the_default_precision_follows_the_card(monkeypatch, capability, name, products, expected):
    card = types.SimpleNamespace(compute_capability=capability)
    monkeypatch.setattr(parallel, "devices", lambda: [card])
    with jax.default_matmul_precision(products):
        assert inference_precision(load_config(name)) == expected


def test_the_coordinator_is_not_bound_to_a_host_name(connect):
    assert connect("node1:1234")["coordinator_bind_address"] is None
    for address in ("127.0.0.1:1234", "localhost:1234", "[::1]:1234"):
        assert connect(address)["coordinator_bind_address"] == address
    with pytest.raises(MsdmError, match="HOST:PORT"):
        connect("node1")
