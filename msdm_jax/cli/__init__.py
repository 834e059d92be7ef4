"""The command line. Each mode is a module here with a `run(args)`, imported only when chosen."""

import importlib
import sys
from collections.abc import Sequence

from msdm_jax.cli import flags, runtime
from msdm_jax.errors import MsdmError, one_line


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        args = flags.parse(sys.argv[1:] if argv is None else argv)
        runtime.set_up()
        module = "import_" if args.mode == "import" else args.mode
        return importlib.import_module(f"{__name__}.{module}").run(args) or 0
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


def report(error: Exception) -> None:
    """One line on standard error, even for a file name with a line break in it."""
    name = getattr(error, "filename", None)
    message = f"{name}: {one_line(error)}" if name else str(error)
    print("error:", *message.splitlines(), file=sys.stderr)
