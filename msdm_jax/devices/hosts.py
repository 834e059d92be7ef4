"""Runs on several hosts: joining one, and what its hosts tell each other outside a step.

Messages go through the coordinator of `jax.distributed`. Unlike a collective operation, a wait for
one may last hours, and ends early if another host fails. Every host must make the same calls in the
same order. With one host, they do nothing.
"""

import contextlib
import ipaddress
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from jax._src import distributed  # JAX has no public name for the coordinator's client.

from msdm_jax.devices import parallel
from msdm_jax.errors import MsdmError, one_line

_ROUNDS = itertools.count()
_FAILURES = "msdm/failures/"
_POLL_MILLISECONDS = 1000  # how often a wait looks for another host's failure


def connect(coordinator: str, hosts: int | None, host: int | None) -> None:
    """Joins a run on several hosts. "auto" reads the cluster's settings (TPU, Slurm, MPI)."""
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    # In a cluster JAX gives each task one GPU, unless it gets a list. An empty one hides none.
    devices: list[int] | None = [] if _owns_visible_gpus() else None
    if coordinator == "auto":
        method = "mpi4py" if _under_unknown_mpi() else None
        try:
            jax.distributed.initialize(local_device_ids=devices, cluster_detection_method=method)
        except ValueError as error:
            remedy = "this MPI needs pip install mpi4py" if method else "under Slurm, use srun"
            raise MsdmError(
                f"--coordinator=auto: found no cluster ({one_line(error)}); {remedy}"
            ) from error
    elif hosts is None or host is None or not 0 <= host < hosts:
        raise MsdmError("--coordinator needs --hosts=N, and a --host from 0 to N-1")
    else:
        bind = _bind_address(coordinator)
        jax.distributed.initialize(coordinator, hosts, host, devices, coordinator_bind_address=bind)


def _under_unknown_mpi() -> bool:
    """Returns whether MPICH or Open MPI 5 started this task.

    JAX knows only Slurm and older Open MPI.
    """
    launched = {"PMIX_RANK", "PMI_RANK"} & os.environ.keys()
    known = {"OMPI_MCA_orte_hnp_uri", "SLURM_STEP_NODELIST"} & os.environ.keys()
    return bool(launched) and not known


def _owns_visible_gpus() -> bool:
    """Returns whether this task is alone on its node or sees one GPU, and the user chose none."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return False
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "")
    if visible and "," not in visible:  # as with Slurm's --gpus-per-task=1
        return True
    tasks_here = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    if tasks_here:
        return tasks_here == "1"
    return os.environ.get("SLURM_STEP_NUM_NODES", "none") == os.environ.get("SLURM_NTASKS")


def _bind_address(coordinator: str) -> str | None:
    """Returns the address that the coordinator listens on, or None for every interface.

    A host's name gets None, since it often means 127.0.1.1 to that host alone.
    """
    name, _, port = coordinator.rpartition(":")
    if not name or not port.isdecimal() or not 0 < int(port) < 65_536:
        raise MsdmError(f"--coordinator: must be HOST:PORT or auto, not {coordinator}")
    try:
        ipaddress.ip_address("127.0.0.1" if name == "localhost" else name.strip("[]"))
    except ValueError:
        return None
    return os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", coordinator)


def exchange(message: bytes) -> list[bytes]:
    """Returns every host's message, in order, once all have sent theirs."""
    host, count = parallel.host_and_count()
    if count == 1:
        return [message]
    number = next(_ROUNDS)
    _client().key_value_set_bytes(f"msdm/{number}/{host}", b">" + message)  # never empty
    messages = [_wait_for(f"msdm/{number}/{other}")[1:] for other in range(count)]
    if number:  # All have read the round before, since they have answered this one.
        _client().key_value_delete(f"msdm/{number - 1}/{host}")
    return messages


def agree(facts: Mapping[str, object], advice: str) -> None:
    """Stops every host unless all have the same facts. The first difference is named."""
    mine = json.dumps({name: str(value) for name, value in facts.items()}).encode()
    first, *others = map(json.loads, exchange(mine))
    for name in first:
        for host, other in enumerate(others, 1):
            if other.get(name) != first[name]:
                raise MsdmError(
                    f"the hosts disagree: {name} is {first[name]} on host 0,"
                    f" but {other.get(name)} on host {host}; {advice}"
                )


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """If the block fails on this host, the others stop at their next `exchange` or `check`."""
    try:
        yield
    except BaseException as error:
        if _client() is not None:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # The coordinator may be gone.
                host, _ = parallel.host_and_count()
                cause = ascii(one_line(error))[1:-1]  # escaped, and without the quotes
                _client().key_value_set(f"{_FAILURES}{host}", cause, allow_overwrite=True)
        raise


def check() -> None:
    """Raises an error if another host has failed."""
    if _client() is None:
        return
    failures = _client().key_value_dir_get(_FAILURES)
    if failures:
        key, cause = failures[0]
        host = key.rpartition("/")[2]
        raise MsdmError(f"host {host} has stopped: {cause}")


def _wait_for(key: str) -> bytes:
    """Returns a key's value once it is set, unless a host fails first."""
    while True:
        try:
            return _client().blocking_key_value_get_bytes(key, _POLL_MILLISECONDS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
        check()


def _client() -> Any:
    return distributed.global_state.client
