"""Flags and `--help`. This imports nothing heavy.

No flag that is given is ever ignored. A mode refuses each one that its row of `MODES` does not
list, and `_check_combination` refuses those that another flag leaves without a use. So a new flag
needs a line in `_parser`, and a word in the row of each mode that reads it.
"""

import argparse
import fnmatch
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from msdm_jax import __version__
from msdm_jax.errors import MsdmError, whole_number
from msdm_jax.storage import paths

# Flags that go together. A name such as `config.data.*` stands for those --config.KEY flags.
_SAMPLING_KEYS = "config.separate.* config.generate.* config.accompany.* config.inference.*"
_MODEL_FLAGS = f"checkpoint workdir config config.workdir {_SAMPLING_KEYS}"
_SAMPLING_FLAGS = f"{_MODEL_FLAGS} network preset seed output"
_AUDIO_FLAGS = f"{_SAMPLING_FLAGS} stems format page condition"
_COMPARE_FLAGS = "preset task budget trials draws goal"
_MUSIC_FLAGS = "tempo meter chords"
_HOST_FLAGS = "coordinator hosts host"
_TRACK_FLAGS = "input download config.data.stems config.data.split config.data.dir"
_SCORING_FLAGS = f"{_SAMPLING_FLAGS} {_TRACK_FLAGS} count {_HOST_FLAGS}"


class Mode(NamedTuple):
    """One value of --mode."""

    summary: str  # what it does, for --help
    flags: str  # every flag that it reads, separated by spaces
    every_task: bool = False  # whether one run of it uses the samplers of all the tasks


MODES = {
    "separate": Mode(
        "audio files into stems; with no --input, an example",
        f"input {_AUDIO_FLAGS} two_stems known shifts draws",
    ),
    "generate": Mode("new music", f"{_AUDIO_FLAGS} seconds count {_MUSIC_FLAGS}"),
    "accompany": Mode(
        "new stems for the STEM.* files in a folder", f"input {_AUDIO_FLAGS} {_MUSIC_FLAGS}"
    ),
    "edit": Mode(
        "redo part of the STEM.* files in a folder, or continue them",
        f"input {_AUDIO_FLAGS} redo seconds {_MUSIC_FLAGS}",
    ),
    "restore": Mode(
        "a clipped or band-limited recording, and its stems",
        "input task checkpoint workdir config config.workdir config.inference.* network seed output"
        " stems format page condition",
    ),
    "prepare": Mode(
        "a dataset for training, from stems or MIDI",
        "input download config config.*",  # It takes the keys that training will be given.
    ),
    "train": Mode(
        "a model; it resumes by itself",
        f"input workdir checkpoint config config.* seed network loss {_HOST_FLAGS}",
    ),
    "import": Mode(
        "the authors' .ckpt files, or folders or archives of them",
        "input download output config config.*",
    ),
    "export": Mode("a model as one .safetensors file", f"{_MODEL_FLAGS} output"),
    "evaluate": Mode(
        "SI-SDRi, or FAD",
        f"{_SCORING_FLAGS} stems condition format page estimates task vggish whole_chunks shifts",
    ),
    "benchmark": Mode(
        "samplers: quality against evaluations and time",
        f"{_SCORING_FLAGS} stems suite {_COMPARE_FLAGS}",
    ),
    "reproduce": Mode(
        "the paper's tables, beside the published figures",
        f"{_SCORING_FLAGS} vggish",
        every_task=True,
    ),
    "listen": Mode(
        "a blind listening test, from folders of results", "input output seed ask count"
    ),
    "tally": Mode("the answers to a listening test", "input output"),
}
_TASKS = ("separate", "generate", "accompany")
_RESTORATIONS = ("bandwidth", "declipping")
# --mode=benchmark also takes these as its --task.
_INVERSE_PROBLEMS = ("gap", "continuation", "noisy", "stereo", *_RESTORATIONS)
_DOWNLOADS = {"prepare": ["slakh", "babyslakh"], "import": ["msdm", "isdm"]}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise MsdmError(f"{message} (see --help)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Returns the checked flags.

    Those like `--config.KEY=VALUE` end up in `overrides`, and `given` names all that were typed.
    """
    overrides = {}
    other_words = []
    words = iter(argv)
    for word in words:
        if word.startswith("--config."):
            key, equals, value = word.removeprefix("--config.").partition("=")
            overrides[key] = value if equals else next(words, "")
        else:
            other_words.append(word)
    args = _parser().parse_args(other_words)
    typed = {word.partition("=")[0] for word in other_words}
    named = [name for name in vars(args) if f"--{name}" in typed and name != "mode"]
    args.given = named + [f"config.{key}" for key in overrides]
    args.overrides = overrides
    args.controls = {name: getattr(args, name) for name in _MUSIC_FLAGS.split()}
    _check_mode(args)
    _check_combination(args)
    _check_choices(args)
    return args


def reads(mode: str, flag: str) -> bool:
    """Returns whether a mode reads a flag, such as "seed" or "config.train.steps"."""
    return any(fnmatch.fnmatchcase(flag, pattern) for pattern in MODES[mode].flags.split())


def refuse(args: argparse.Namespace, patterns: Iterable[str], context: str) -> None:
    """Raises an error if any of these flags was given, since it has no use in this context."""
    for pattern in patterns:
        given = fnmatch.filter(args.given, pattern)
        if given:
            raise MsdmError(f"--{given[0]}: has no meaning with {context}")


def _check_mode(args: argparse.Namespace) -> None:
    """Refuses each flag that the mode does not read."""
    opens_checkpoint = reads(args.mode, "checkpoint") and not args.estimates
    for flag in args.given:
        # These keys may restate a checkpoint's own, which is checked once that is open.
        may_restate = opens_checkpoint and flag.startswith("config.")
        describes_estimates = args.estimates and flag == "config.data.sample_rate"
        if not (reads(args.mode, flag) or may_restate or describes_estimates):
            context = f"--mode={args.mode}, which takes {_listed(args.mode)}"
            raise MsdmError(f"--{flag}: has no meaning with {context}")


def _listed(mode: str) -> str:
    """Returns a mode's flags, but for its --config.KEY flags, as a message lists them."""
    names = [name for name in MODES[mode].flags.split() if "." not in name]
    return ", ".join(f"--{name}" for name in dict.fromkeys(names))


def _check_combination(args: argparse.Namespace) -> None:
    """Refuses each flag that another flag, or the lack of one, leaves without a use."""
    if args.mode == "evaluate":
        separation_flags = ["whole_chunks", "shifts", "page", "format"]
        unused = ["vggish"] if args.task == "separate" else separation_flags
        refuse(args, unused, f"--task={args.task}")
        if not args.page:
            refuse(args, ["format"], "--mode=evaluate, unless --page keeps the audio")
    if args.estimates:
        model_flags = (
            f"checkpoint workdir config.workdir {_SAMPLING_KEYS} network preset shifts condition"
        )
        refuse(args, model_flags.split(), "--estimates")
        if args.task == "separate":
            refuse(args, ["seed"], "--estimates of separations")
    if args.mode == "benchmark" and args.suite != "methods":
        refuse(args, _COMPARE_FLAGS.split(), f"--suite={args.suite}")

    if args.download:
        refuse(args, ["input"], "--download, which fetches the input")
    if args.coordinator in (None, "auto"):
        refuse(args, ["hosts", "host"], "no --coordinator=HOST:PORT")
    if args.workdir:
        refuse(args, ["config.workdir"], "--workdir")
    if args.mode == "train":
        if args.seed is not None:
            refuse(args, ["config.train.seed"], "--seed")
        if args.checkpoint:
            refuse(args, ["config.train.init"], "--checkpoint")
    elif args.checkpoint:
        refuse(args, ["workdir", "config.workdir"], "--checkpoint, which names the model")
    elif reads(args.mode, "checkpoint") and not args.config:
        refuse(args, ["config.workdir"], "no --config; use --checkpoint")


def _check_choices(args: argparse.Namespace) -> None:
    """Refuses a value that belongs to another mode."""
    downloads = _DOWNLOADS.get(args.mode, ["slakh-test"])
    if args.download not in (None, *downloads):
        raise MsdmError(f"--download: with --mode={args.mode}, choose {' or '.join(downloads)}")
    if args.mode == "restore":
        if args.task not in _RESTORATIONS:
            raise MsdmError(f"--task: with --mode=restore, choose {' or '.join(_RESTORATIONS)}")
    elif args.task in _INVERSE_PROBLEMS and args.mode != "benchmark":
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
    flag("condition", "FILE.npy", "a vector, for a model that was trained with them", type=_path)
    flag("count", "K", "how many songs or clips", type=_integer(1, 1_000_000))

    flag("download", "NAME", "prepare: slakh, babyslakh; import: msdm, isdm; to score: slakh-test")
    flag("coordinator", "ADDRESS", "several hosts: HOST:PORT with --hosts=N --host=I, or auto")
    flag("hosts", "N", type=_integer(1, 100_000))
    flag("host", "I", type=_integer(0, 99_999))

    flag("estimates", "DIR", "evaluate: another system's results", type=_path)
    tasks = f"{', '.join(_TASKS)}; for methods also\n{', '.join(_INVERSE_PROBLEMS)}"
    tasks += f";\nrestore: {', '.join(_RESTORATIONS)}"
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
        "draws",
        "N",
        "separate: posterior samples; methods: for each clip",
        type=_integer(2, 10_000),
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
        try:
            return whole_number("it", int(text), least, most)
        except MsdmError as error:
            raise argparse.ArgumentTypeError(str(error).removeprefix("it: ")) from error

    return number
