"""Process-wide settings that suit a command, but that a library should not impose on its host.

Each gives way to the user's own environment variable.
"""

import atexit
import ctypes
import gc
import io
import logging
import os
import platform
import sys

from tqdm import tqdm

from msdm_jax.storage.files import cache_folder

# The numbers of glibc's options for `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8


def set_up(several_hosts: bool = False) -> None:
    """Sets up compilation, logging and memory allocation. Call this before JAX is imported."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Only host 0 writes the cache. A host that then missed it would wait for ever for host 0 to
    # share the tuning of the kernels (openxla/xla issue 28959).
    if not several_hosts:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache_folder() / "xla"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Otherwise NumPy's idle threads spin on the cores that XLA needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    _set_up_logging()
    _tune_garbage_collector()
    tune_cpu()


def _tune_garbage_collector() -> None:
    """Spares Python's collector from searching JAX's many objects often, and again at exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _set_up_logging() -> None:
    """Shows our log, quietens other libraries, and lets any file name be printed."""
    for library in ("absl", "matplotlib"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    # Its errors say why a CUDA plugin failed. Its warning of an unused GPU would repeat ours.
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
    log = logging.getLogger("msdm_jax")
    log.setLevel(logging.INFO)
    if not log.hasHandlers():  # The program that calls us may have set up logging for itself.
        log.addHandler(_LineHandler())
        log.propagate = False
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors="backslashreplace", line_buffering=True)


class _LineHandler(logging.Handler):
    """Writes each record as one line on standard error, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + " ".join(record.getMessage().splitlines()), sys.stderr)


def tune_cpu() -> None:
    """Makes glibc keep the memory that is freed.

    XLA on a CPU allocates its scratch space anew for every call. glibc would hand it back to the
    kernel each time, and every page would fault again.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_MAX_" not in os.environ:
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)
