"""GPUs that are not there. XLA's CUDA plugin can compile for a card from its description."""

from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

_DESCRIPTION = """
platform_name: "CUDA"
device_description_str: "{card.name}"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {card.capability[0]} minor: {card.capability[1]} }}
  device_memory_size: {card.memory}
  memory_bandwidth: {card.bandwidth}
  l2_cache_size: {card.cache}
  clock_rate_ghz: {card.clock_ghz}
  core_count: {card.cores}
  fpus_per_core: {card.fpus}
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: {card.threads}
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: {card.shared_per_block}
  shared_memory_per_core: {card.shared_per_core}
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}}
"""
_KIB, _MIB, _GB = 1 << 10, 1 << 20, 10**9


class Card(NamedTuple):
    """NVIDIA's published figures. Sizes are in bytes, and a core is a streaming multiprocessor."""

    name: str
    capability: tuple[int, int]
    memory: int  # what a program can use, which is less than the nominal size
    bandwidth: int
    cache: int
    clock_ghz: float
    cores: int
    fpus: int  # in a core
    threads: int
    shared_per_block: int
    shared_per_core: int

    def devices(self, count: int) -> list[Any]:
        jax.devices()  # The plugin registers itself when JAX starts.
        description, shape = _DESCRIPTION.format(card=self), f"1x1x{count}"
        return topologies.get_topology_desc(
            self.name, "cuda", target_config=description, topology=shape
        ).devices


CARDS = {
    "h100": Card(
        "NVIDIA H100 80GB HBM3",
        capability=(9, 0),
        memory=81_000 * _MIB,
        bandwidth=3350 * _GB,
        cache=50 * _MIB,
        clock_ghz=1.98,
        cores=132,
        fpus=128,
        threads=2048,
        shared_per_block=227 * _KIB,
        shared_per_core=228 * _KIB,
    ),
    "a100": Card(
        "NVIDIA A100-SXM4-40GB",
        capability=(8, 0),
        memory=40_000 * _MIB,
        bandwidth=1555 * _GB,
        cache=40 * _MIB,
        clock_ghz=1.41,
        cores=108,
        fpus=64,
        threads=2048,
        shared_per_block=163 * _KIB,
        shared_per_core=164 * _KIB,
    ),
    "t4": Card(  # It has no bf16.
        "Tesla T4",
        capability=(7, 5),
        memory=15_000 * _MIB,
        bandwidth=320 * _GB,
        cache=4 * _MIB,
        clock_ghz=1.59,
        cores=40,
        fpus=64,
        threads=1024,
        shared_per_block=64 * _KIB,
        shared_per_core=64 * _KIB,
    ),
}
