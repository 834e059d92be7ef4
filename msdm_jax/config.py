"""Finding, overriding and checking configs. `msdm_jax/defaults.py` documents every key."""

import ast
import difflib
import math
import re
import runpy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from msdm_jax.defaults import CHOICES, POSITIVE, RANGES, default_config
from msdm_jax.defaults import TASKS as TASKS
from msdm_jax.diffusion.presets import parse_boolean
from msdm_jax.errors import MsdmError, one_line

MIXTURE = "mixture"  # a value of data.target
EACH = "each"  # a value of data.target: ISDM, before a stem has been chosen
OWN = "own"  # a value of network.kind: the user's own network, which no checkpoint describes

_PACKAGE = Path(__file__).parent
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load_config(name: str) -> ConfigDict:
    """Returns a config. It is locked, so assigning to a misspelt key is an error.

    Args:
        name: The name of a shipped config, such as "msdm", or the path of a Python file that
            defines `get_config()`. Text after a colon is passed to that function: "isdm:bass".

    Example:
        config = load_config("mini")
        config.train.steps = 100
    """
    spec, *arguments = re.split(r":(?=\w+$)", name, maxsplit=1)
    path = _find_config(spec)
    try:
        get_config = runpy.run_path(str(path))["get_config"]
        return get_config(*arguments).lock()
    except MsdmError:
        raise
    except Exception as error:  # The file is the user's own code.
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise MsdmError(f"{name}: its get_config() failed ({cause})") from error


def restore_config(stored: Mapping[str, Any]) -> ConfigDict:
    """Returns a config of the package's keys, each with its stored value or else its default.

    Other keys are left out: those that have since been deleted, and those of the user's own.
    """
    config = default_config().lock()
    defaults = dict(flatten(config.to_dict()))
    values = {}
    for key, value in flatten(stored):
        if key in defaults:
            values[key] = tuple(value) if isinstance(value, list) else value
    config.update_from_flattened_dict(values)
    return config


def override(config: ConfigDict, overrides: Mapping[str, str]) -> ConfigDict:
    """Applies `--config.KEY=VALUE` flags in place, checks the config, and returns it."""
    current = dict(flatten(config.to_dict()))
    for key, text in overrides.items():
        if key not in current:
            close = difflib.get_close_matches(key, current, n=1)
            hint = f"did you mean {close[0]}?" if close else "msdm_jax/defaults.py lists them"
            raise MsdmError(f"--config.{key}: no such setting; {hint}")
        try:
            config.update_from_flattened_dict({key: _parse(text, current[key])})
        except (ValueError, SyntaxError, KeyError) as error:
            raise MsdmError(f"--config.{key}: {text!r} is not like {current[key]!r}") from error
    check(config)
    return config


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields each value of a nested mapping with its dotted key, such as "data.length"."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def model_stems(config: ConfigDict) -> tuple[str, ...]:
    """Returns the names of the stems that the network models."""
    return (config.data.target,) if config.data.target else tuple(config.data.stems)


def source_numbers(config: ConfigDict, key: str, most: float = math.inf) -> dict[str, float]:
    """Parses a list of "source=number" items, such as `data.weights`, into a dict."""
    numbers = {}
    for item in config.data[key]:
        name, _, number = item.rpartition("=")
        if not name or not re.fullmatch(r"\d+\.?\d*|\.\d+", number) or float(number) > most:
            kind = "a chance" if most == 1 else "a weight"
            raise MsdmError(f"data.{key}: {item!r} is not a source and {kind}, like voices=0.5")
        numbers[name] = float(number)
    return numbers


def dataset_folder(config: ConfigDict) -> Path:
    """Returns the folder of the prepared dataset."""
    return Path(config.data.dir).expanduser() / config.data.name


def check(config: ConfigDict) -> None:
    """Raises an `MsdmError` that names the first setting that is out of range or in conflict."""
    config = restore_config(config.to_dict())  # The user's own keys may hold anything.
    _check_values(config)
    _check_stems(config)
    _check_combinations(config)
    source_numbers(config, "weights")


def _find_config(spec: str) -> Path:
    """Returns the file that `spec` is the path of, or else the shipped config of that name."""
    path = Path(spec)
    if path.suffix == ".py" and path.is_file():
        return path
    name = spec.removeprefix("configs/").removesuffix(".py")
    path = _CONFIGS / f"{name}.py"
    if not path.is_file():
        names = ", ".join(sorted(file.stem for file in _CONFIGS.glob("*.py")))
        raise MsdmError(f"{spec}: no such config; give a .py file or one of {names}")
    return path


def _check_values(config: ConfigDict) -> None:
    kinds = [key for key, value in config.network.items() if isinstance(value, ConfigDict)]
    choices = {
        **CHOICES,
        "data.target": ("", MIXTURE, EACH, *config.data.stems),
        "network.kind": (*kinds, OWN),
    }
    for key, value in flatten(config.to_dict()):
        if key in choices and value not in choices[key]:
            known = ", ".join(choice for choice in choices[key] if choice)
            raise MsdmError(f"{key}: unknown value {value!r}; choose from {known}")
        items = value if isinstance(value, tuple | list) else [value]
        for item in items:
            if key in RANGES and type(item) in (int, float):
                _check_number(key, item)


def _check_number(key: str, number: float) -> None:
    least, most, zero_is_off = RANGES[key]
    if number == 0 and zero_is_off:
        return
    if not least <= number <= most:
        lower = "positive" if least == POSITIVE else f"at least {least}"
        raise MsdmError(f"{key}: must be {lower} and at most {most:,}, not {number}")


def _check_stems(config: ConfigDict) -> None:
    stems = config.data.stems
    plain = all(re.fullmatch(r"\w[\w -]*", stem) and stem != MIXTURE for stem in stems)
    distinct = len({stem.lower() for stem in stems}) == len(stems)
    if not (stems and plain and distinct):
        raise MsdmError(f"data.stems: {stems} must be distinct plain names, none of them 'mixture'")
    unknown = [stem for stem in config.data.default_stems if stem not in stems]
    if unknown:
        raise MsdmError(f"data.default_stems: {unknown[0]!r} is not one of data.stems")


def _check_combinations(config: ConfigDict) -> None:
    kind = config.network.kind
    aware = config.network.observation_aware
    if config.data.default_stems and not aware:
        raise MsdmError("data.default_stems: needs network.observation_aware")
    if config.loss.independent_share and kind not in ("cascade", OWN):
        raise MsdmError(
            f"loss.independent_share: the {kind} network takes one sigma for all"
            " stems; use network.kind=cascade, or a network of your own"
        )
    if config.loss.independent_share and aware:
        raise MsdmError("loss.independent_share: cannot be used with network.observation_aware")
    if kind == "cascade" and aware:
        raise MsdmError("network.observation_aware: the cascade is a plain prior")
    is_plain_prior = kind in ("wave", "cascade", OWN) and not aware
    plain_priors = "the U-Net, the cascade or a network of your own, without observation_aware"
    if config.data.channels > 1 and not is_plain_prior:
        raise MsdmError(f"data.channels: stereo needs {plain_priors}")
    if config.network.condition_size and not is_plain_prior:
        raise MsdmError(
            f"conditions need {plain_priors}; loss.unconditional_share=1 leaves them out"
        )


def _parse(text: str, like: Any) -> Any:
    """Reads a flag's text as the type of `like`. Lists may come with or without brackets."""
    if isinstance(like, bool):
        return parse_boolean(text)
    if isinstance(like, tuple | list):
        items = [item.strip(" '\"") for item in text.strip("()[] ").split(",") if item.strip()]
        like_item = like[0] if like else ""
        return tuple(_parse(item, like_item) for item in items)
    if isinstance(like, int):
        number = ast.literal_eval(text)
        if isinstance(number, float) and number.is_integer():  # such as 1e6
            return int(number)
    return type(like)(text)
