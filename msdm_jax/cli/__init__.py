"""The command line. Each mode is a module here with a `run(args)`, imported only when chosen."""

import contextlib
import importlib
import re
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence

from msdm_jax.cli import flags, runtime
from msdm_jax.errors import MsdmError, one_line

_OUT_OF_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED", re.IGNORECASE)
_MEMORY_ADVICE = {
    "train": "raise --config.train.accumulate or lower --config.train.batch_size,"
    " and set --config.train.remat=True",
    **dict.fromkeys(("prepare", "import", "export", "listen", "tally"), "close other programs"),
}
_SAMPLING_MEMORY_ADVICE = (
    "set --config.inference.batch=1; then try --config.inference.precision=bfloat16"
    " or a shorter --config.inference.chunk"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    # SIGTERM is treated as Ctrl-C is.
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        args = flags.parse(sys.argv[1:] if argv is None else argv)
        runtime.set_up(several_hosts=bool(args.coordinator))
        return _run(args)
    except (MsdmError, OSError) as error:
        report(error)
        return 1
    except ModuleNotFoundError as error:
        if sys.platform != "win32":
            raise
        report(MsdmError(f"this mode needs {error.name}, which has no Windows build; use WSL"))
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def _run(args: Namespace) -> int:
    """Runs the chosen mode, and turns running out of memory into advice."""
    module_name = "import_" if args.mode == "import" else args.mode
    try:
        with contextlib.ExitStack() as stack:
            if args.coordinator:
                from msdm_jax.devices import hosts  # JAX is slow to import

                hosts.connect(args.coordinator, args.hosts, args.host)
                stack.enter_context(hosts.failing_together())
            mode = importlib.import_module(f"{__name__}.{module_name}")
            return mode.run(args) or 0
    except MsdmError:
        raise
    except (MemoryError, RuntimeError, ValueError) as error:  # JAX raises either of the last two.
        if not isinstance(error, MemoryError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        advice = _MEMORY_ADVICE.get(args.mode, _SAMPLING_MEMORY_ADVICE)
        raise MsdmError(f"out of memory; {advice}") from error


def report(error: Exception) -> None:
    """Prints one line on standard error, even for a file name with a line break in it."""
    name = getattr(error, "filename", None)
    message = f"{name}: {one_line(error)}" if name else str(error)
    print("error:", *message.splitlines(), file=sys.stderr)
