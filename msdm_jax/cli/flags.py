"""Flags and `--help`. This imports nothing heavy."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from msdm_jax import __version__
from msdm_jax.errors import MsdmError
from msdm_jax.storage import paths

_WRITING = "format page preset stems network"
_COMPARING = "preset task budget trials draws goal"
_MUSIC = "tempo meter chords"
_HOSTS = "coordinator hosts host"
_SCORING = f"download {_HOSTS}"
MODES = {  # what each does, and the flags that it takes beyond the common ones
    "separate": (
        "audio files into stems; with no --input, an example",
        f"{_WRITING} two_stems known shifts",
    ),
    "generate": ("new music", f"{_WRITING} seconds count {_MUSIC}"),
    "accompany": ("new stems for the STEM.* files in a folder", f"{_WRITING} {_MUSIC}"),
    "edit": (
        "redo part of the STEM.* files in a folder, or continue them",
        f"{_WRITING} redo seconds {_MUSIC}",
    ),
    "prepare": ("a dataset for training, from stems or MIDI", "download"),
    "train": ("a model; it resumes by itself", f"network loss {_HOSTS}"),
    "import": ("the authors' .ckpt files, or folders or archives of them", "download"),
    "export": ("a model as one .safetensors file", ""),
    "evaluate": (
        "SI-SDRi, or FAD",
        f"{_WRITING} estimates task vggish count whole_chunks shifts {_SCORING}",
    ),
    "benchmark": (
        "samplers: quality against evaluations and time",
        f"suite count stems network {_COMPARING} {_SCORING}",
    ),
    "reproduce": (
        "the paper's tables, beside the published figures",
        f"count vggish network preset {_SCORING}",
    ),
    "listen": ("a blind listening test, from folders of results", "ask count"),
    "tally": ("the answers to a listening test", ""),
}
_TASKS = ("separate", "generate", "accompany")
_PROBLEMS = ("gap", "continuation", "noisy", "stereo", "bandwidth", "declipping")  # to benchmark
_DOWNLOADS = {"prepare": ["slakh", "babyslakh"], "import": ["msdm", "isdm"]}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise MsdmError(f"{message} (see --help)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`--config.KEY=VALUE` flags end up in `overrides`."""
    overrides, rest, words = {}, [], iter(argv)
    for word in words:
        if word.startswith("--config."):
            key, equals, value = word.removeprefix("--config.").partition("=")
            overrides[key] = value if equals else next(words, "")
        else:
            rest.append(word)
    parser = _parser()
    args = parser.parse_args(rest, argparse.Namespace(overrides=overrides))

    def refuse(flags: Iterable[str], context: str) -> None:
        for flag in flags:
            if getattr(args, flag) != parser.get_default(flag):
                raise MsdmError(f"--{flag}: has no meaning with {context}")

    special = {flag for _, names in MODES.values() for flag in names.split()}
    refuse(sorted(special - set(MODES[args.mode][1].split())), f"--mode={args.mode}")
    if args.task != "separate":
        refuse(["whole_chunks", "shifts"], f"--task={args.task}")
    if args.estimates:
        refuse(["shifts", "network"], "--estimates")
    if args.mode == "benchmark" and args.suite != "methods":
        refuse(_COMPARING.split(), f"--suite={args.suite}")
    names = _DOWNLOADS.get(args.mode, ["slakh-test"])
    if args.download not in (None, *names):
        raise MsdmError(f"--download: with --mode={args.mode}, choose {' or '.join(names)}")
    if args.task in _PROBLEMS and args.mode != "benchmark":
        raise MsdmError(f"--task: with --mode={args.mode}, choose from {', '.join(_TASKS)}")
    args.controls = {name: getattr(args, name) for name in _MUSIC.split()}
    return args


def one_input(args: argparse.Namespace, what: str) -> Path:
    if len(args.input) != 1:
        raise MsdmError(f"--mode={args.mode} needs one --input: {what}")
    return args.input[0]


def _parser() -> _Parser:
    parser = _Parser(
        prog="msdm",
        usage="msdm --mode=MODE [--config=NAME] [--config.KEY=VALUE] [flags]",
        description="modes:\n" + "\n".join(f"  {m:<10} {text}" for m, (text, _) in MODES.items()),
        formatter_class=lambda prog: argparse.RawTextHelpFormatter(prog, max_help_position=28),
        allow_abbrev=False,
    )

    def flag(name: str, shown: str, text: str = argparse.SUPPRESS, **options: Any) -> None:
        parser.add_argument(f"--{name}", metavar=shown, help=text, **options)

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
    flag("seed", "N", "default: 0", type=_whole(0))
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
    flag("count", "K", "how many songs or clips", type=_whole(1, 1_000_000))
    flag("download", "NAME", "prepare: slakh, babyslakh; import: msdm, isdm; to score: slakh-test")
    flag("coordinator", "ADDRESS", "several hosts: HOST:PORT with --hosts=N --host=I, or auto")
    flag("hosts", "N", type=_whole(1, 100_000))
    flag("host", "I", type=_whole(0, 99_999))
    flag("estimates", "DIR", "evaluate: another system's results", type=_path)
    tasks = f"{', '.join(_TASKS)}; for methods also\n{', '.join(_PROBLEMS)}"
    flag("task", "NAME", tasks, choices=_TASKS + _PROBLEMS, default=_TASKS[0])
    switch("whole_chunks", "evaluate: drop each track's last partial chunk, as the authors do")
    flag("vggish", "FILE", "evaluate, reproduce: VGGish weights for FAD, or 'download'")
    suites = ("speed", "table", "grid", "methods")
    flag("suite", "NAME", f"benchmark: {', '.join(suites)}", choices=suites, default=suites[0])
    flag("budget", "N", "methods: network passes for a draw (default: 30)", type=_whole(1, 100_000))
    flag("trials", "N", "methods: settings to try for each (default: 6)", type=_whole(1, 10_000))
    flag("draws", "N", "methods: for each clip (default: 4; 128 if exact)", type=_whole(2, 10_000))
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
    """Such as `guitar:2-4,bass:10-`. A stem alone is redone from start to end."""
    time = r"\s*(\d+\.?\d*|\.\d+)?\s*"
    items = [re.fullmatch(rf"\s*(\w[\w -]*?)\s*(?::{time}-{time})?", i) for i in text.split(",")]
    if not all(items):
        raise argparse.ArgumentTypeError(f"must be like guitar:2-4, in seconds, not {text!r}")
    return [(m[1], (float(m[2] or 0), float(m[3]) if m[3] else None)) for m in filter(None, items)]


def _whole(least: int, most: int = 2**32 - 1) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least} to {most}, not {text}")
        return int(text)

    return number
