"""Settings by name, with any changes after a colon: `fast`, or `dps:zeta=0.1,steps=20`.

A preset is built in, or is a file: one in `methods/`, or the user's own, as in `mine.py:rate=0.1`.
A file runs only when it is asked for, so one that is half written spoils nothing else.
"""

import contextlib
import importlib
import inspect
import math
import pkgutil
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from msdm_jax.diffusion.awareness import is_observation_aware
from msdm_jax.diffusion.observation import Observation
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import usercode

Ranges = Mapping[str, tuple[float, float]]  # the least and the most that is tried of each setting
Words = dict[str, str]  # settings as they are typed
Values = dict[str, Any]  # settings as numbers, booleans and names

# Geometric levels, without the churn and the corrections of the paper's sampler.
PLAIN = dict(steps=50, sigma_max=2.0, sigma_min=0.001, rho=math.inf, churn=0.0, corrections=0)
PUBLISHED = "published"  # as a setting, it stands for all of those that a method was published with
GIVEN_SIGMA = 0.01  # nearly clean, and still a noise level that training often draws

_MAX_COUNT = 10_000  # of any whole number among a method's own settings
_METHODS_PACKAGE = "msdm_jax.diffusion.methods"
_SIGMA_RANGES = dict(sigma_max=(0.3, 20.0), sigma_min=(0.0001, 0.01))
_CHURN_RANGE = dict(churn=(0.5, 40.0))
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_PUBLISHED_NAMES = {
    "paper": "MSDM",
    "gaussian": "MSDM Gaussian",
    "sde": "DPM-Solver++ SDE",
    "daps": "DAPS",
    "ddnm": "DDNM",
    "diffpir": "DiffPIR",
    "dps": "DPS",
    "gibbs": "Gibbs",
    "mgdm": "MGDM",
    "mmps": "MMPS",
    "pigdm": "\N{GREEK CAPITAL LETTER PI}GDM",
    "pnp_dm": "PnP-DM",
    "projdiff": "ProjDiff",
    "red_diff": "RED-diff",
    "tds": "TDS",
}


class Preset(NamedTuple):
    """A recipe for a sampler. Its knobs are the settings that are not fields of `Sampler`."""

    make: Callable[..., Mapping[str, Any]]  # takes the knobs, and returns a `Sampler`'s fields
    ranges: Ranges  # what a comparison tunes
    knobs: Mapping[str, Any] = {}  # with their defaults
    for_task: Mapping[str, str] = {}  # settings that replace the defaults for this task
    published: Mapping[str, str] = {}

    def expand(self, words: Mapping[str, str]) -> Words:
        """Returns the task's settings, then the published ones if asked for, and then these."""
        words = dict(words)
        if words.get(PUBLISHED) != "":
            return {**self.for_task, **words}
        if not self.published:
            raise MsdmError("no published settings are recorded for it")
        del words[PUBLISHED]
        return {**self.for_task, **self.published, **words}

    def sampler_fields(self, values: Mapping[str, Any]) -> Values:
        """Returns a `Sampler`'s arguments, given values for any knobs and fields."""
        knobs = {key: values[key] for key in self.knobs if key in values}
        fields = {key: value for key, value in values.items() if key not in self.knobs}
        for key, value in knobs.items():
            _check_knob(key, value, self.knobs[key])
        return {**self.make(**knobs), **fields}


def names(task: str) -> list[str]:
    """Returns every preset that may suit a task, but for `fast`, which stands for one of them."""
    built_in = _built_in(task, independent=False)
    return list(dict.fromkeys([*built_in, *_method_names()]))


def find(name: str, task: str, independent: bool = False, aware: bool = False) -> Preset:
    """Returns a preset. `independent` is for ISDM, and `aware` for an observation-aware model."""
    full_name = _fast_preset(task, aware) if name == "fast" else name
    found = look_up(full_name, task, independent)
    if found is None:
        others = ", ".join(other for other in [*names(task), "fast"] if other != name)
        raise MsdmError(f"no preset {name!r} to {task} with; choose from {others}, or a FILE.py")
    return found


def find_for(name: str, task: str, prior: Any, observation: object) -> Preset:
    """Returns a preset in the form that suits this prior and this observation.

    An observation-aware prior can be told of an `Observation`, but not of a `Measurement`.
    """
    independent = getattr(prior, "independent", False)
    aware = isinstance(observation, Observation) and is_observation_aware(prior)
    return find(name, task, independent, aware)


def published_name(text: str) -> str:
    """Returns what papers call a preset, with any settings in brackets. Other names are kept."""
    name, _, settings = text.partition(":")
    if name not in _PUBLISHED_NAMES:
        return text
    return f"{_PUBLISHED_NAMES[name]} ({settings})" if settings else _PUBLISHED_NAMES[name]


def look_up(name: str, task: str, independent: bool = False) -> Preset | None:
    """Returns a preset, or None if there is none of this name for this task."""
    built_in = _built_in(task, independent)
    if name in built_in:
        return built_in[name]
    if name.endswith(".py") or name in _method_names():
        return _from_file(name, task)
    return None


def split(text: str) -> tuple[str, Words]:
    """Returns the preset's name, and the settings after it. A file's path may hold a colon."""
    file_match = re.fullmatch(r"(.*?\.py)\s*(?::(.*))?", text)
    if file_match:
        name, settings = file_match.groups("")
    else:
        name, _, settings = text.partition(":")
    return name.strip(), _split_settings(settings)


def join(name: str, settings: Mapping[str, object]) -> str:
    """Returns a preset and its settings as `--preset` takes them. It is the inverse of `split`."""
    items = [key if value == "" else f"{key}={value}" for key, value in settings.items()]
    return ":".join(filter(None, [name, ",".join(items)]))


def convert(key: str, setting: str | float, defaults: Mapping[str, Any]) -> Any:
    """Returns a setting, which is a typed word or a number, in the type of its default."""
    if key not in defaults:
        raise MsdmError(f"no setting {key!r}; choose from {', '.join(defaults)}")
    default = defaults[key]
    try:
        if isinstance(default, bool):
            return parse_boolean(str(setting))
        if isinstance(default, int) and isinstance(setting, float) and not setting.is_integer():
            raise ValueError("not a whole number")
        if isinstance(default, int | str):
            return type(default)(setting)
        return float(setting)
    except (KeyError, ValueError) as error:
        raise MsdmError(f"{key} must be like {default}, not {str(setting)!r}") from error


def parse_boolean(word: str) -> bool:
    """Reads "true", "false", "1" or "0", in any case. Any other word raises a `KeyError`."""
    return _BOOLEANS[word.strip().lower()]


def _split_settings(text: str) -> Words:
    words = {}
    for item in text.split(","):
        if item.strip():
            key, _, word = item.partition("=")
            words[key.strip()] = word.strip()
    return words


def _check_knob(key: str, value: Any, default: Any) -> None:
    """A knob is not negative unless its default is, and a count is 0 only if its default is."""
    if isinstance(value, bool | str):
        return
    if isinstance(default, int | float) and default < 0:
        return
    is_positive_count = isinstance(default, int) and default > 0
    allowed = value > 0 if is_positive_count else value >= 0
    if not allowed:
        raise MsdmError(f"{key} must be positive, not {value}")
    if isinstance(value, int) and value > _MAX_COUNT:
        raise MsdmError(f"{key} must be at most {_MAX_COUNT}, not {value}")


def _fast_preset(task: str, aware: bool) -> str:
    """Returns the name of the preset that `fast` stands for."""
    if task == "separate":
        return "mean" if aware else "antithetic"
    return "learned" if aware else "sde"


def _built_in(task: str, independent: bool) -> dict[str, Preset]:
    if task == "separate":
        return _separation_presets(independent)
    if task == "generate":
        paper = _like_paper(_CHURN_RANGE, sigma_max=20.0, corrections=0)
        return {"paper": paper, **_composition_presets(given_sigma=0.0)}
    if task == "accompany":
        ranges = _CHURN_RANGE | _SIGMA_RANGES
        paper = _like_paper(ranges, sigma_max=20.0, steps=256, churn=10.0, corrections=0)
        return {"paper": paper, **_composition_presets(given_sigma=GIVEN_SIGMA)}
    raise MsdmError(f"no task {task!r}; choose from separate, generate, accompany")


def _separation_presets(independent: bool) -> dict[str, Preset]:
    dirac_ranges = _CHURN_RANGE | {"sigma_min": (1e-4, 0.01)}
    gaussian_ranges = _CHURN_RANGE | {"gamma": (0.6, 2.0)}
    projected = dict(posterior="projected", steps=15, sigma_min=0.002, sigma_max=1.0)
    learned = dict(step="dpmpp_2m_sde", posterior="learned", sigma_max=5.0)
    return {
        "paper": _like_paper(dirac_ranges, churn=40.0 if independent else 20.0),
        "gaussian": _like_paper(gaussian_ranges, posterior="gaussian", churn=40.0),
        "antithetic": _plain(_SIGMA_RANGES, step="antithetic", **projected),
        "momentum": _plain(_SIGMA_RANGES, step="momentum", **projected),
        "mean": _plain({}, steps=1, **learned),
        "learned": _plain(_SIGMA_RANGES, steps=15, **learned),
    }


def _composition_presets(given_sigma: float) -> dict[str, Preset]:
    """Returns the presets that generation and accompaniment share."""
    sde = _plain(
        _SIGMA_RANGES,
        step="dpmpp_2m_sde",
        posterior="projected",
        steps=30,
        sigma_max=20.0,
        given_sigma=given_sigma,
    )
    learned = _plain(
        _SIGMA_RANGES | _CHURN_RANGE,
        step="dpmpp_2m",
        posterior="learned",
        steps=30,
        sigma_max=5.0,
        churn=7.0,  # More than this thins a small model's music out, and less muddies it.
    )
    return {"sde": sde, "learned": learned}


def _like_paper(ranges: Ranges, **fields: Any) -> Preset:
    """Returns a preset that differs from the paper's separator by these fields."""
    return Preset(lambda: fields, ranges)


def _plain(ranges: Ranges, **fields: Any) -> Preset:
    """Returns a preset that differs from `PLAIN` by these fields."""
    return _like_paper(ranges, **PLAIN | fields)


def _method_names() -> list[str]:
    package = importlib.import_module(_METHODS_PACKAGE)
    modules = pkgutil.iter_modules(package.__path__)
    return [module.name for module in modules if not module.name.startswith("_")]


def _from_file(name: str, task: str) -> Preset | None:
    """Runs a method's file. Returns its preset, or None if the method is not for this task."""
    if name.endswith(".py"):
        module = usercode.run_file(Path(name).expanduser())
        default_tasks = [task]
    else:
        with _blaming_file(name):
            module = importlib.import_module(f"{_METHODS_PACKAGE}.{name}")
        default_tasks = ["separate", "accompany"]
    if task not in getattr(module, "TASKS", default_tasks):
        return None

    def make(**knobs: Any) -> Mapping[str, Any]:
        with _blaming_file(name):
            sampler = module.sampler(**knobs)
        type_name = type(sampler).__name__  # `Sampler` imports this module, so we go by its name.
        if type_name != "Sampler":
            raise _unusable(name, f"sampler() returns a {type_name}, and not a Sampler")
        return vars(sampler)

    with _blaming_file(name):
        parameters = inspect.signature(module.sampler).parameters
    return Preset(
        make=make,
        ranges=getattr(module, "RANGES", {}),
        knobs={key: parameter.default for key, parameter in parameters.items()},
        for_task=_file_settings(module, "DEFAULTS", task),
        published=_file_settings(module, "PUBLISHED", task),
    )


def _file_settings(module: ModuleType, attribute: str, task: str) -> Words:
    """Returns settings that a file gives as one text, or as a text for each task."""
    text = getattr(module, attribute, "")
    if not isinstance(text, str):
        text = text.get(task, "")
    return _split_settings(text)


@contextlib.contextmanager
def _blaming_file(name: str) -> Iterator[None]:
    """Turns any exception into one that names the file, which may be the user's own code."""
    try:
        yield
    except MsdmError:
        raise
    except Exception as error:
        raise _unusable(name, f"{type(error).__name__}: {one_line(error)}") from error


def _unusable(name: str, cause: str) -> MsdmError:
    return MsdmError(f"{name.removesuffix('.py')}.py: cannot be used ({cause})")
