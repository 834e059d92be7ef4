"""Flags and `--help`. This imports nothing heavy."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from msdm_jax import __version__
from msdm_jax.errors import MsdmError
from msdm_jax.storage import paths

_OUTPUT_FLAGS = "format page preset stems network"
_COMPARE_FLAGS = "preset task budget trials draws goal"
_MUSIC_FLAGS = "tempo meter chords"
_HOST_FLAGS = "coordinator hosts host"
_SCORING_FLAGS = f"download {_HOST_FLAGS}"


class Mode(NamedTuple):
    """One value of --mode."""

    summary: str  # what it does, for --help
    flags: str  # the flags that it takes beyond the common ones, separated by spaces


MODES = {
    "separate": Mode(
        "audio files into stems; with no --input, an example",
        f"{_OUTPUT_FLAGS} two_stems known shifts",
    ),
    "generate": Mode("new music", f"{_OUTPUT_FLAGS} seconds count {_MUSIC_FLAGS}"),
    "accompany": Mode(
        "new stems for the STEM.* files in a folder", f"{_OUTPUT_FLAGS} {_MUSIC_FLAGS}"
    ),
    "edit": Mode(
        "redo part of the STEM.* files in a folder, or continue them",
        f"{_OUTPUT_FLAGS} redo seconds {_MUSIC_FLAGS}",
    ),
    "prepare": Mode("a dataset for training, from stems or MIDI", "download"),
    "train": Mode("a model; it resumes by itself", f"network loss {_HOST_FLAGS}"),
    "import": Mode("the authors' .ckpt files, or folders or archives of them", "download"),
    "export": Mode("a model as one .safetensors file", ""),
    "evaluate": Mode(
        "SI-SDRi, or FAD",
        f"{_OUTPUT_FLAGS} estimates task vggish count whole_chunks shifts {_SCORING_FLAGS}",
    ),
    "benchmark": Mode(
        "samplers: quality against evaluations and time",
        f"suite count stems network {_COMPARE_FLAGS} {_SCORING_FLAGS}",
    ),
    "reproduce": Mode(
        "the paper's tables, beside the published figures",
        f"count vggish network preset {_SCORING_FLAGS}",
    ),
    "listen": Mode("a blind listening test, from folders of results", "ask count"),
    "tally": Mode("the answers to a listening test", ""),
}
_TASKS = ("separate", "generate", "accompany")
# Only --mode=benchmark takes these as its --task.
_INVERSE_PROBLEMS = ("gap", "continuation", "noisy", "stereo", "bandwidth", "declipping")
_DOWNLOADS = {"prepare": ["slakh", "babyslakh"], "import": ["msdm", "isdm"]}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise MsdmError(f"{message} (see --help)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Returns the checked flags. Those like `--config.KEY=VALUE` end up in `overrides`."""
    overrides = {}
    other_words = []
    words = iter(argv)
    for word in words:
        if word.startswith("--config."):
            key, equals, value = word.removeprefix("--config.").partition("=")
            overrides[key] = value if equals else next(words, "")
        else:
            other_words.append(word)
    parser = _parser()
    args = parser.parse_args(other_words, argparse.Namespace(overrides=overrides))
    _check_combination(args, parser)
    args.controls = {name: getattr(args, name) for name in _MUSIC_FLAGS.split()}
    return args


def _check_combination(args: argparse.Namespace, parser: _Parser) -> None:
    """Refuses a flag or a value that means nothing beside the other flags."""

    def refuse(flags: Iterable[str], context: str) -> None:
        for flag in flags:
            if getattr(args, flag) != parser.get_default(flag):
                raise MsdmError(f"--{flag}: has no meaning with {context}")

    mode_specific = {flag for mode in MODES.values() for flag in mode.flags.split()}
    allowed = set(MODES[args.mode].flags.split())
    refuse(sorted(mode_specific - allowed), f"--mode={args.mode}")
    if args.task != "separate":
        refuse(["whole_chunks", "shifts"], f"--task={args.task}")
    if args.estimates:
        refuse(["shifts", "network"], "--estimates")
    if args.mode == "benchmark" and args.suite != "methods":
        refuse(_COMPARE_FLAGS.split(), f"--suite={args.suite}")

    downloads = _DOWNLOADS.get(args.mode, ["slakh-test"])
    if args.download not in (None, *downloads):
        raise MsdmError(f"--download: with --mode={args.mode}, choose {' or '.join(downloads)}")
    if args.task in _INVERSE_PROBLEMS and args.mode != "benchmark":
        raise MsdmError(f"--task: with --mode={args.mode}, choose from {', '.join(_TASKS)}")


def one_input(args: argparse.Namespace, what: str) -> Path:
    """Returns the only --input. `what` describes it, for the error if there is not just one."""
    if len(args.input) != 1:
        raise MsdmError(f"--mode={args.mode} needs one --input: {what}")
    return args.input[0]


def _parser() -> _Parser:
    modes = [f"  {name:<10} {mode.summary}" for name, mode in MODES.items()]
    parser = _Parser(
        prog="msdm",
        usage="msdm --mode=MODE [--config=NAME] [--config.KEY=VALUE] [flags]",
        description="\n".join(["modes:", *modes]),
        formatter_class=lambda prog: argparse.RawTextHelpFormatter(prog, max_help_position=28),
        allow_abbrev=False,
    )

    def flag(name: str, metavar: str, text: str = argparse.SUPPRESS, **options: Any) -> None:
        parser.add_argument(f"--{name}", metavar=metavar, help=text, **options)

    def switch(name: str, text: str) -> None:
        parser.add_argument(f"--{name}", action="store_true", help=text)

    several = dict(action="extend", nargs="+", default=[])
    parser.add_argument("--version", action="version", version=__version__, help="show the version")
    flag("mode", "MODE", choices=MODES, required=True)
    flag("config", "NAME", "a file, or msdm, isdm, mixture, cascade, musdb, colab, small, ...")
    flag("input", "PATH", "files or folders", type=_path, **several)
    flag("output", "DIR", "where results go (default: output); export: a file", type=_path)
    models = "a folder, a .safetensors file, hf://OWNER/NAME, cascade or bundled"
    flag("checkpoint", "MODEL", models, type=_model, **several)
    flag("workdir", "DIR", "where training keeps checkpoints and logs", type=_path)
    flag("seed", "N", "default: 0", type=_integer(0))

    flag("preset", "NAME", "the sampler: fast, paper, dps:zeta=0.1, FILE.py:rate=0.1, ...")
    flag("network", "FILE.py:NAME", "a Flax module of your own, or its class")
    flag("loss", "FILE.py:NAME", "train: a loss of your own")
    formats = ("wav", "wav16", "wav24", "flac", "mp3")
    flag("format", "NAME", "wav (float), wav16, wav24, flac or mp3", choices=formats, default="wav")
    switch("page", "add a listening page to each result")
    flag("stems", "LIST", "all, band (bass, drums, guitar, piano), or some, as in vocals,drums")
    flag("two_stems", "STEM", "separate: write only STEM and no_STEM")
    flag("known", "DIR", "separate: STEM.* files that you have already", type=_path)
    flag("shifts", "N", "separate: average over N pitches; 3 is cleaner", type=int, default=1)

    flag("seconds", "S", "generate, edit: the whole length (generate: 12)", type=float)
    flag("redo", "STEM:A-B", "edit: make STEM anew from A to B s", type=_redo, action="extend")
    flag("tempo", "BPM", "new music: beats a minute", type=float)
    flag("meter", "N", "new music: beats a bar (default: 4, or as heard)", type=int)
    flag("chords", "LIST", "new music: one a bar, such as 'Am F C G'")
    flag("count", "K", "how many songs or clips", type=_integer(1, 1_000_000))

    flag("download", "NAME", "prepare: slakh, babyslakh; import: msdm, isdm; to score: slakh-test")
    flag("coordinator", "ADDRESS", "several hosts: HOST:PORT with --hosts=N --host=I, or auto")
    flag("hosts", "N", type=_integer(1, 100_000))
    flag("host", "I", type=_integer(0, 99_999))

    flag("estimates", "DIR", "evaluate: another system's results", type=_path)
    tasks = f"{', '.join(_TASKS)}; for methods also\n{', '.join(_INVERSE_PROBLEMS)}"
    flag("task", "NAME", tasks, choices=_TASKS + _INVERSE_PROBLEMS, default=_TASKS[0])
    switch("whole_chunks", "evaluate: drop each track's last partial chunk, as the authors do")
    flag("vggish", "FILE", "evaluate, reproduce: VGGish weights for FAD, or 'download'")
    suites = ("speed", "table", "grid", "methods")
    flag("suite", "NAME", f"benchmark: {', '.join(suites)}", choices=suites, default=suites[0])
    flag(
        "budget", "N", "methods: network passes for a draw (default: 30)", type=_integer(1, 100_000)
    )
    flag("trials", "N", "methods: settings to try for each (default: 6)", type=_integer(1, 10_000))
    flag(
        "draws", "N", "methods: for each clip (default: 4; 128 if exact)", type=_integer(2, 10_000)
    )
    flag("goal", "NAME", "methods: tune for score or si_sdri", choices=("score", "si_sdri"))
    flag("ask", "LIST", "listen: of quality,coherence,density", default="quality,coherence")
    return parser


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return paths.local(text, "the path")
    except MsdmError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("the path: ")) from error


def _model(text: str) -> Path | str:
    return text if text == "bundled" or text.startswith("hf://") else _path(text)


def _redo(text: str) -> list[tuple[str, tuple[float, float | None]]]:
    """Parses a list such as `guitar:2-4,bass:10-`. A stem alone is redone from start to end."""
    time = r"\s*(\d+\.?\d*|\.\d+)?\s*"
    pattern = rf"\s*(\w[\w -]*?)\s*(?::{time}-{time})?"
    spans = []
    for item in text.split(","):
        match = re.fullmatch(pattern, item)
        if not match:
            raise argparse.ArgumentTypeError(f"must be like guitar:2-4, in seconds, not {text!r}")
        stem, start, end = match.groups()
        span = (float(start or 0), float(end) if end else None)
        spans.append((stem, span))
    return spans


def _integer(least: int, most: int = 2**32 - 1) -> Callable[[str], int]:
    """Returns a parser of whole numbers from `least` to `most`."""

    def number(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least} to {most}, not {text}")
        return int(text)

    return number
