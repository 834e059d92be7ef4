"""The only module that knows about `pmap` and devices."""

import collections
import functools
import hashlib
import logging
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from msdm_jax.errors import MsdmError, one_line

_AXIS = "devices"
_NVIDIA_FILES = ("/dev/nvidiactl", "/dev/dxg")  # Linux, and WSL
_REMEDY = (
    f'install the CUDA build with pip install "jax[cuda12]=={jax.__version__}" and check the driver'
    " with nvidia-smi, or set JAX_PLATFORMS=cpu"
)
_UNANNOUNCED = threading.Lock()  # taken once, and never released
_users: set[int] = set()  # the process that has used the devices; a fork inherits this
_log = logging.getLogger(__name__)
T = TypeVar("T")
Mapped = Callable[[PyTree, PyTree], PyTree]


def devices() -> list[Any]:
    """Returns this host's devices. The first call starts JAX, which fails if a GPU is unusable."""
    try:
        return jax.local_devices()
    except (RuntimeError, AssertionError) as error:  # It asserts if it has no backend at all.
        raise MsdmError(f"JAX cannot use its devices ({one_line(error)}); {_REMEDY}") from error


def announce() -> None:
    """Logs the devices, once. `scatter` calls this, so it comes after any check of the input."""
    if not _UNANNOUNCED.acquire(blocking=False):
        return
    kinds = collections.Counter(device.device_kind for device in devices())
    host, hosts = host_and_count()
    where = f", on host {host} of {hosts}" if hosts > 1 else ""
    listed = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    _log.info("devices: %s%s", listed, where)

    gpus_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    chosen = os.environ.get("JAX_PLATFORMS") or gpus_hidden
    if platform() == "cpu" and not chosen and any(map(os.path.exists, _NVIDIA_FILES)):
        _log.warning("there seems to be an NVIDIA GPU, but JAX is not using it; %s", _REMEDY)


def platform() -> str:
    """Returns "cpu", "gpu" or "tpu", for the devices that `replicate` and `scatter` use."""
    return devices()[0].platform


def host_and_count() -> tuple[int, int]:
    """Returns this host's index, and the number of hosts."""
    return devices()[0].process_index, jax.process_count()


def is_first_host() -> bool:
    """Returns whether this is host 0, which writes the files and reports."""
    return devices()[0].process_index == 0


def check_not_forked() -> None:
    """Raises an error in a fork of a process that has used the devices.

    A fork copies none of JAX's threads, so its first computation would wait for ever.
    """
    if _users - {os.getpid()}:
        raise MsdmError(
            "this process was forked after a model was loaded, and JAX would hang in it; start"
            ' workers with multiprocessing.get_context("spawn"), and load the model in each'
        )
    _users.add(os.getpid())


def device_count() -> int:
    """Returns the number of devices over all hosts."""
    return jax.device_count(devices()[0].platform)


def cores() -> int:
    """Returns how many cores this process may use, which a scheduler may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory() -> int:
    """Returns the bytes that JAX may still take on each local accelerator, or 0 on a CPU."""
    statistics = [device.memory_stats() or {} for device in devices()]
    return min(stats.get("bytes_limit", 0) - stats.get("bytes_in_use", 0) for stats in statistics)


def has_bfloat16() -> bool:
    """Returns whether the devices are NVIDIA GPUs with bf16 tensor cores, as all since Ampere."""
    capability = getattr(devices()[0], "compute_capability", "")
    major = str(capability).partition(".")[0]
    return major.isdecimal() and int(major) >= 8


def replicate(tree: T) -> T:
    """Returns the tree with a copy on each local device, and no leading device axis."""
    check_not_forked()
    mesh = jax.sharding.Mesh(np.array(devices()), (_AXIS,))
    return jax.device_put(tree, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def to_host(array: Any) -> np.ndarray:
    """Returns a NumPy array. `np.asarray` would leave its copy attached to a device's array."""
    if isinstance(array, jax.Array) and any(device.platform != "cpu" for device in array.devices()):
        array = array.addressable_data(0).copy()
    return np.asarray(array)


def digest(tree: PyTree) -> str:
    """Returns a checksum of every array's bytes, wherever the arrays are."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        total.update(np.ravel(to_host(leaf)).view(np.uint8).data)
    return total.hexdigest()[:16]


def scatter(batch: T) -> T:
    """Reshapes [batch, ...] to [local device, share, ...].

    The last example is repeated to make the shares equal.
    """
    check_not_forked()
    announce()

    def split(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        missing = -len(leaf) % len(devices())
        if missing:
            leaf = np.concatenate([leaf, np.repeat(leaf[-1:], missing, axis=0)])
        return leaf.reshape(len(devices()), -1, *leaf.shape[1:])

    return jax.tree.map(split, batch)


def gather(scattered: Any, count: int) -> np.ndarray:
    """Undoes `scatter`, for a batch of `count` examples."""
    return np.asarray(scattered).reshape(-1, *scattered.shape[2:])[:count]


class _ExampleMap(NamedTuple):
    """A `pmap` that takes its two arguments as one pair.

    Given two arguments that hold two arrays in all, `pmap` assumes that each holds one. That is
    wrong when the shared one holds none, as an analytic prior may.
    """

    of_pair: Any

    def __call__(self, shared: PyTree, examples: PyTree) -> PyTree:
        return self.of_pair((shared, examples))

    def lower(self, shared: PyTree, examples: PyTree) -> jax.stages.Lowered:
        """Returns the program, without compiling or running it."""
        return self.of_pair.lower((shared, examples))


def map_examples(
    function: Mapped, devices: Sequence[Any] | None = None, tiny: bool = False
) -> _ExampleMap:
    """Compiles `function(shared, example)` for scattered batches on these devices, or this host's.

    With `tiny`, it is compiled by `jit_tiny`. Asking for the devices starts JAX, so this must not
    be called before `hosts.connect`.
    """
    axes = (None, 0)

    @functools.wraps(function)  # The program keeps its name, for profiles and logs.
    def batched(pair: tuple[PyTree, PyTree]) -> PyTree:
        shared, examples = pair
        if len(jax.tree.leaves(examples)[0]) > 1:
            return jax.vmap(function, in_axes=axes)(shared, examples)
        # `vmap` would double the time that tracing takes.
        result = function(shared, jax.tree.map(lambda leaf: leaf[0], examples))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)

    mapped = jax.pmap(batched, in_axes=(axes,), devices=devices or jax.local_devices())
    if tiny and platform() == "cpu":  # Elsewhere, `pmap` needs no `jit` around it.
        mapped = jit_tiny(mapped)
    return _ExampleMap(mapped)


@functools.cache
def jit_tiny(function: Callable[..., T]) -> Callable[..., T]:
    """As `jit`, but a CPU optimises less. It suits arrays so small that compiling dominates."""
    if platform() != "cpu":
        return jax.jit(function)
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.__version_info__ < (0, 11):  # XLA's older code generator takes half as long.
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=options)


def map_shares(function: Mapped, donate: bool = False, devices: Sequence[Any] | None = None) -> Any:
    """Compiles `function(shared, share)` for these devices, or for every device of every host.

    It must return the same on all of them, which `mean` sees to.
    """
    donated = (0,) if donate else ()
    return jax.pmap(
        function, _AXIS, in_axes=(None, 0), out_axes=None, devices=devices, donate_argnums=donated
    )


def mean(tree: T) -> T:
    """Returns the mean over devices. Call it inside `map_shares`."""

    def each_array(tree: Any) -> Any:
        return jax.lax.pmean(tree, axis_name=_AXIS)

    def as_one_array(tree: T) -> T:
        flat, unravel = ravel_pytree(tree)
        return unravel(each_array(flat))

    if jax.lax.axis_size(_AXIS) == 1:
        return tree
    # A CPU would wait for its peers once for every array.
    return jax.lax.platform_dependent(tree, cpu=as_one_array, default=each_array)
