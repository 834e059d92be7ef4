"""Our dearest kernels, from a trace by JAX's profiler."""

import collections
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_CONTAINERS = re.compile(r"(call|while|conditional)\b|jit_|end: ")  # They span other operations.


def dearest(work: Callable[[], object], count: int = 10) -> list[dict[str, Any]]:
    """Kernels whose names differ only in a final number count as one."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            work()
        (trace,) = Path(folder).rglob("*.xplane.pb")
        profile = jax.profiler.ProfileData.from_file(str(trace))
    times, on_card = collections.defaultdict(list), jax.default_backend() == "gpu"
    for plane in profile.planes:
        for line in plane.lines:
            of_card = plane.name.startswith("/device:") and line.name.startswith("Stream")
            for event in line.events:
                if of_card if on_card else _is_operation(event):
                    times[re.sub(r"([._]\d+|\.clone)+$", "", event.name)].append(event.duration_ns)
    total = sum(map(sum, times.values()))
    return [
        {"kernel": name[:90], "runs": len(own), "ms": sum(own) / 1e6, "%": 100 * sum(own) / total}
        for name, own in sorted(times.items(), key=lambda item: -sum(item[1]))[:count]
    ]


def _is_operation(event: Any) -> bool:
    return "hlo_op" in dict(event.stats) and not _CONTAINERS.match(event.name)
