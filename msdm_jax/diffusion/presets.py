"""Samplers by name, with any settings after a colon: `fast`, or `dps:zeta=0.1,steps=20`."""

import dataclasses
import functools
import importlib
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from msdm_jax.diffusion import methods
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError

Ranges = Mapping[str, tuple[float, float]]

_ENDS = dict(sigma_max=(0.3, 10.0), sigma_min=(0.0003, 0.01))
_CHURN = dict(churn=(0.5, 20.0))


class Preset(NamedTuple):
    make: Callable[..., Sampler]  # from knobs of its own, which are not a `Sampler`'s fields
    ranges: Ranges  # what a benchmark tunes


def resolve(text: str, task: str, independent: bool = False, aware: bool = False) -> Sampler:
    """`independent` is for ISDM, and `aware` for an observation-aware model."""
    (name, words), presets = split(text), catalogue(task, independent)
    presets["fast"] = presets[_fast(task, aware)]
    if name not in presets:
        raise MsdmError(f"no preset {name!r} to {task} with; choose from {', '.join(presets)}")
    make = presets[name].make
    own = {key: value.default for key, value in inspect.signature(make).parameters.items()}
    shared = {field.name: field.default for field in dataclasses.fields(Sampler)}
    try:
        values = {key: _read(key, word, own | shared) for key, word in words.items()}
        for key in own.keys() & values.keys():
            if not values[key] > 0 and (values[key] or isinstance(own[key], int)):
                raise MsdmError(f"{key} must be positive, not {words[key]}")
        sampler = make(**{key: values.pop(key) for key in own if key in values})
        return dataclasses.replace(sampler, **values)
    except MsdmError as error:
        raise MsdmError(f"preset {name}: {error}") from error


def split(text: str) -> tuple[str, dict[str, str]]:
    """The preset's name, and the settings after it."""
    name, _, rest = text.partition(":")
    pairs = [item.partition("=") for item in rest.split(",") if item.strip()]
    return name.strip(), {key.strip(): value.strip() for key, _, value in pairs}


def join(name: str, settings: Mapping[str, object]) -> str:
    return ":".join(filter(None, [name, ",".join(f"{k}={v}" for k, v in settings.items())]))


def catalogue(task: str, independent: bool = False) -> dict[str, Preset]:
    """Every preset for a task but `fast`, which is another name for one of them."""

    def of(ranges: Ranges, **settings: Any) -> Preset:
        return Preset(lambda: Sampler(**settings), ranges)

    def few(ranges: Ranges, **settings: Any) -> Preset:
        return Preset(lambda: methods.plain(**settings), ranges)

    learned = functools.partial(few, posterior="learned", sigma_max=5.0)
    composing = {
        "sde": few(_ENDS, step="dpmpp_2m_sde", posterior="projected", steps=30, sigma_max=20.0),
        # More churn than this thins a small model's music out, and less muddies it.
        "learned": learned(_ENDS | _CHURN, step="dpmpp_2m", steps=30, churn=7.0),
    }
    tasks = {
        "separate": {
            "paper": of(_CHURN | {"sigma_min": (1e-4, 0.01)}, churn=40.0 if independent else 20.0),
            "gaussian": of(_CHURN | {"gamma": (0.6, 2.0)}, posterior="gaussian", churn=40.0),
            "momentum": few(
                _ENDS,
                step="momentum",
                posterior="projected",
                steps=15,
                sigma_min=0.002,
                sigma_max=1.0,
            ),
            "mean": learned({}, step="dpmpp_2m_sde", steps=1),
            "learned": learned(_ENDS, step="dpmpp_2m_sde", steps=15),
        },
        "generate": {"paper": of(_CHURN, sigma_max=20.0, corrections=0), **composing},
        "accompany": {
            "paper": of(_CHURN | _ENDS, sigma_max=20.0, steps=256, churn=10.0, corrections=0),
            **composing,
        },
    }
    if task not in tasks:
        raise MsdmError(f"no task {task!r}; choose from {', '.join(tasks)}")
    return tasks[task] | _published(task)


def _fast(task: str, aware: bool) -> str:
    if task == "separate":
        return "mean" if aware else "momentum"
    return "learned" if aware else "sde"


def _published(task: str) -> dict[str, Preset]:
    names = [module.name for module in pkgutil.iter_modules(methods.__path__)]
    files = {name: importlib.import_module(f"{methods.__name__}.{name}") for name in names}
    return {
        name: Preset(file.sampler, file.RANGES)
        for name, file in files.items()
        if task in getattr(file, "TASKS", ("separate", "accompany"))
    }


def _read(key: str, word: str, defaults: Mapping[str, Any]) -> Any:
    if key not in defaults:
        raise MsdmError(f"no setting {key!r}; choose from {', '.join(defaults)}")
    try:
        return type(defaults[key])(word)
    except ValueError as error:
        raise MsdmError(f"{key} must be like {defaults[key]}, not {word!r}") from error
