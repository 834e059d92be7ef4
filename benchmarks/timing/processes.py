"""Timing a whole Python process from outside, so that any release can be timed in the same way."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.evaluation.stopwatch import seconds_covered

# Python logs each import as it ends, and JAX each tracing, lowering and compilation.
_LOGGING = {"PYTHONPROFILEIMPORTTIME": "1", "JAX_LOG_COMPILES": "1"}
_IMPORT = re.compile(r"import time: +\d+ \| +(\d+) \|")  # microseconds
_COMPILATION = re.compile(r"Finished (?:tracing|jaxpr|XLA).* in ([\d.]+) sec")
_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


class Timing(NamedTuple):
    """One run. Its start-up and its compiling are known only if it was logged."""

    seconds: float
    cpu_seconds: float
    peak_gb: float
    starting: float  # seconds of importing
    compiling: float  # seconds of tracing, lowering, and compiling or reading the cache

    @property
    def working(self) -> float:
        return self.seconds - self.starting - self.compiling


def run(arguments: Sequence[str], folder: Path, settings: Mapping[str, str], log: bool) -> Timing:
    """Runs Python in a folder, with these further environment variables. Logging slows it a bit."""
    environment = {**os.environ, **settings, **(_LOGGING if log else {})}
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        lines = [(time.perf_counter(), line) for line in process.stderr or ()]
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        raise ChildProcessError(lines[-1][1].strip() if lines else f"exit status {status}")

    imports = _spans(lines, _IMPORT, unit=1e-6)
    compilations = _spans(lines, _COMPILATION, unit=1)
    starting = seconds_covered(imports, began)
    return Timing(
        seconds=seconds,
        cpu_seconds=usage.ru_utime + usage.ru_stime,
        peak_gb=usage.ru_maxrss * _MAXRSS_BYTES / 1e9,
        starting=starting,
        compiling=seconds_covered(imports + compilations, began) - starting,
    )


def _spans(
    lines: Sequence[tuple[float, str]], pattern: re.Pattern[str], unit: float
) -> list[tuple[float, float]]:
    """Returns when each step began and ended, from its line's time of arrival and duration."""
    spans = []
    for arrival, line in lines:
        duration = pattern.search(line)
        if duration:
            spans.append((arrival - float(duration[1]) * unit, arrival))
    return spans
