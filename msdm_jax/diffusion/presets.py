"""Settings by name, with any changes after a colon: `fast`, or `dps:zeta=0.1,steps=20`.

A preset is built in, or is a file: one in `methods/`, or the user's own, as in `mine.py:rate=0.1`.
A file runs only when it is asked for, so one that is half written spoils nothing else.
"""

import importlib
import inspect
import math
import pkgutil
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import usercode

Ranges = Mapping[str, tuple[float, float]]
Words = dict[str, str]

# Geometric levels, without the churn and the corrections of the paper's sampler.
PLAIN = dict(steps=50, sigma_max=2.0, sigma_min=0.001, rho=math.inf, churn=0.0, corrections=0)
PUBLISHED = "published"  # as a setting, it stands for all of those that a method was published with
GIVEN_SIGMA = 0.01  # nearly clean, and still a noise level that training often draws
MOST = 10_000  # of any count among a method's own settings

_METHODS = "msdm_jax.diffusion.methods"
_ENDS = dict(sigma_max=(0.3, 20.0), sigma_min=(0.0001, 0.01))
_CHURN = dict(churn=(0.5, 40.0))
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


class Preset(NamedTuple):
    make: Callable[..., Mapping[str, Any]]  # a `Sampler`'s fields, from knobs of the method's own
    ranges: Ranges  # what a benchmark tunes
    knobs: Mapping[str, Any] = {}  # with their defaults
    for_task: Mapping[str, str] = {}  # settings that replace the defaults for this task
    published: Mapping[str, str] = {}

    def settings(self, text: str, fields: Mapping[str, Any]) -> dict[str, Any]:
        """A `Sampler`'s arguments. `fields` has its defaults, which give the type of each."""
        words = split(text)[1]
        if words.get(PUBLISHED) == "":
            if not self.published:
                raise MsdmError("no published settings are recorded for it")
            del words[PUBLISHED]
            words = {**self.published, **words}
        defaults = {**self.knobs, **fields}
        values = {
            key: _read(key, word, defaults) for key, word in {**self.for_task, **words}.items()
        }
        own = {key: values.pop(key) for key in self.knobs if key in values}
        for key, value in own.items():
            _check(key, value, self.knobs[key])
        return {**self.make(**own), **values}


def names(task: str) -> list[str]:
    """Every preset that may suit a task, but for `fast`, which is another name for one of them."""
    return list(dict.fromkeys([*_built_in(task, False), *_files()]))


def find(name: str, task: str, independent: bool = False, aware: bool = False) -> Preset:
    """`independent` is for ISDM, and `aware` for an observation-aware model."""
    found = look_up(_fast(task, aware) if name == "fast" else name, task, independent)
    if found is None:
        others = ", ".join(other for other in [*names(task), "fast"] if other != name)
        raise MsdmError(f"no preset {name!r} to {task} with; choose from {others}, or a FILE.py")
    return found


def look_up(name: str, task: str, independent: bool = False) -> Preset | None:
    """None if there is no such preset for this task."""
    if name in (built_in := _built_in(task, independent)):
        return built_in[name]
    return _from_file(name, task) if name.endswith(".py") or name in _files() else None


def split(text: str) -> tuple[str, Words]:
    """Returns the preset's name, and the settings after it. A file's path may hold a colon."""
    file = re.fullmatch(r"(.*?\.py)\s*(?::(.*))?", text)
    name, rest = file.groups("") if file else text.partition(":")[::2]
    pairs = [item.partition("=") for item in rest.split(",") if item.strip()]
    return name.strip(), {key.strip(): value.strip() for key, _, value in pairs}


def join(name: str, settings: Mapping[str, object]) -> str:
    words = [key if value == "" else f"{key}={value}" for key, value in settings.items()]
    return ":".join(filter(None, [name, ",".join(words)]))


def _built_in(task: str, independent: bool) -> dict[str, Preset]:
    def of(ranges: Ranges, **settings: Any) -> Preset:
        return Preset(lambda: settings, ranges)

    def few(ranges: Ranges, **settings: Any) -> Preset:
        return of(ranges, **PLAIN | settings)

    learned = dict(posterior="learned", sigma_max=5.0)
    likely = dict(posterior="projected", steps=15, sigma_min=0.002, sigma_max=1.0)
    sde = dict(step="dpmpp_2m_sde", posterior="projected", steps=30, sigma_max=20.0)
    composing = {
        "sde": few(_ENDS, **sde, given_sigma=GIVEN_SIGMA if task == "accompany" else 0.0),
        # More churn than this thins a small model's music out, and less muddies it.
        "learned": few(_ENDS | _CHURN, step="dpmpp_2m", steps=30, churn=7.0, **learned),
    }
    tasks = {
        "separate": {
            "paper": of(_CHURN | {"sigma_min": (1e-4, 0.01)}, churn=40.0 if independent else 20.0),
            "gaussian": of(_CHURN | {"gamma": (0.6, 2.0)}, posterior="gaussian", churn=40.0),
            "antithetic": few(_ENDS, step="antithetic", **likely),
            "momentum": few(_ENDS, step="momentum", **likely),
            "mean": few({}, step="dpmpp_2m_sde", steps=1, **learned),
            "learned": few(_ENDS, step="dpmpp_2m_sde", steps=15, **learned),
        },
        "generate": {"paper": of(_CHURN, sigma_max=20.0, corrections=0), **composing},
        "accompany": {
            "paper": of(_CHURN | _ENDS, sigma_max=20.0, steps=256, churn=10.0, corrections=0),
            **composing,
        },
    }
    if task not in tasks:
        raise MsdmError(f"no task {task!r}; choose from {', '.join(tasks)}")
    return tasks[task]


def _fast(task: str, aware: bool) -> str:
    if task == "separate":
        return "mean" if aware else "antithetic"
    return "learned" if aware else "sde"


def _files() -> list[str]:
    modules = pkgutil.iter_modules(importlib.import_module(_METHODS).__path__)
    return [module.name for module in modules if not module.name.startswith("_")]


def _from_file(name: str, task: str) -> Preset | None:
    own = name.endswith(".py")

    def blame(cause: str) -> MsdmError:  # The file may be the user's own code.
        return MsdmError(f"{name.removesuffix('.py')}.py: cannot be used ({cause})")

    def attempt(work: Callable[[], Any]) -> Any:
        try:
            return work()
        except MsdmError:
            raise
        except Exception as error:
            raise blame(f"{type(error).__name__}: {one_line(error)}") from error

    def make(**knobs: Any) -> Mapping[str, Any]:
        if type(made := attempt(lambda: file.sampler(**knobs))).__name__ != "Sampler":
            raise blame(f"sampler() returns a {type(made).__name__}, and not a Sampler")
        return vars(made)

    def words(attribute: str) -> Words:
        text = getattr(file, attribute, "")
        return split(f":{text if isinstance(text, str) else text.get(task, '')}")[1]

    if own:
        file = usercode.run_file(Path(name).expanduser())
    else:
        file = attempt(lambda: importlib.import_module(f"{_METHODS}.{name}"))
    if task not in getattr(file, "TASKS", [task] if own else ["separate", "accompany"]):
        return None
    parameters = attempt(lambda: inspect.signature(file.sampler).parameters)
    knobs = {key: parameter.default for key, parameter in parameters.items()}
    return Preset(make, getattr(file, "RANGES", {}), knobs, words("DEFAULTS"), words("PUBLISHED"))


def _read(key: str, word: str, defaults: Mapping[str, Any]) -> Any:
    if key not in defaults:
        raise MsdmError(f"no setting {key!r}; choose from {', '.join(defaults)}")
    like = defaults[key]
    try:
        if isinstance(like, bool):
            return _TRUTHS[word.lower()]
        return type(like)(word) if isinstance(like, int | str) else float(word)
    except (KeyError, ValueError) as error:
        raise MsdmError(f"{key} must be like {like}, not {word!r}") from error


def _check(key: str, value: Any, default: Any) -> None:
    """A knob is not negative unless its default is, and a count is 0 only if its default is."""
    if isinstance(value, bool | str) or (isinstance(default, int | float) and default < 0):
        return
    if not (value > 0 or (value == 0 and not (isinstance(default, int) and default))):
        raise MsdmError(f"{key} must be positive, not {value}")
    if isinstance(value, int) and value > MOST:
        raise MsdmError(f"{key} must be at most {MOST}, not {value}")
