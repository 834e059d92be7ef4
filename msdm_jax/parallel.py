"""The only module that knows about `pmap`, devices and hosts."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from msdm_jax.errors import MsdmError

_AXIS = "devices"
T = TypeVar("T")


def connect(coordinator: str, hosts: int | None, host: int | None) -> None:
    """Join a run on several hosts. "auto" reads the cluster's own settings (TPU, Slurm, MPI)."""
    if coordinator == "auto":
        jax.distributed.initialize()
    elif hosts is None or host is None or not 0 <= host < hosts:
        raise MsdmError("--coordinator needs --hosts=N, and a --host from 0 to N-1")
    else:
        jax.distributed.initialize(coordinator, hosts, host, coordinator_bind_address=coordinator)


def host_and_count() -> tuple[int, int]:
    return jax.process_index(), jax.process_count()


def device_count() -> int:
    """Over all hosts."""
    return jax.device_count()


def inference_batch() -> int:
    """How many chunks to sample at once. A CPU gains nothing from more than one."""
    return jax.local_device_count() * (1 if jax.default_backend() == "cpu" else 4)


def replicate(tree: T) -> T:
    """A copy on each local device, with no leading device axis."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), (_AXIS,))
    return jax.device_put(tree, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec()))


def scatter(batch: T) -> T:
    """[batch, ...] to [local device, share, ...], repeating the last example to fill the shares."""
    devices = jax.local_device_count()

    def split(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        if missing := -len(leaf) % devices:
            leaf = np.concatenate([leaf, np.repeat(leaf[-1:], missing, axis=0)])
        return leaf.reshape(devices, -1, *leaf.shape[1:])

    return jax.tree.map(split, batch)


def gather(scattered: Any, count: int) -> np.ndarray:
    """The inverse of `scatter`, for a batch of `count`."""
    return np.asarray(scattered).reshape(-1, *scattered.shape[2:])[:count]


def map_examples(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[..., PyTree]:
    """Compile `function(shared, example)` for scattered batches on this host's devices."""
    batched = jax.vmap(function, in_axes=(None, 0))
    # Made on first use: asking for the devices starts JAX, which must wait for `connect`.
    mapped = functools.cache(
        lambda: jax.pmap(batched, in_axes=(None, 0), devices=jax.local_devices())
    )
    return lambda shared, examples: mapped()(shared, examples)


def map_shares(function: Callable[[PyTree, PyTree], PyTree], donate: bool = False) -> Any:
    """Compile `function(shared, share)` for every device of every host.

    It must return the same on all of them, which `mean` sees to.
    """
    donated = (0,) if donate else ()
    return jax.pmap(function, _AXIS, in_axes=(None, 0), out_axes=None, donate_argnums=donated)


def mean(tree: T) -> T:
    """The mean over devices, inside `map_shares`."""
    if device_count() == 1:
        return tree
    if jax.default_backend() != "cpu":
        return jax.lax.pmean(tree, _AXIS)
    flat, unravel = ravel_pytree(tree)  # A CPU would wait for its peers once for every array.
    return unravel(jax.lax.pmean(flat, _AXIS))
