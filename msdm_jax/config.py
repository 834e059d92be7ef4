"""Finding, overriding and checking configs. `configs/msdm.py` documents every key."""

import ast
import difflib
import math
import re
import runpy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from msdm_jax.errors import MsdmError, one_line

TASKS = ("separate", "generate", "accompany")
MIXTURE = "mixture"  # a value of data.target
EACH = "each"  # a value of data.target: ISDM, before a stem has been chosen
OWN = "own"  # a value of network.kind: the user's own network, which no checkpoint describes

_PACKAGE = Path(__file__).parent
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_CHOICES = {
    "data.split": ("leak-free", "paper"),
    "loss.form": ("edm", "log"),
    "optimizer.name": ("adam", "muon"),
    "train.precision": ("float32", "bfloat16"),
    "inference.precision": ("auto", "float32", "bfloat16"),
}
_POSITIVE = 1e-30
# The least and the largest value of each number, far beyond real use. The first match holds.
_RANGES = {
    r".*(_share|remix|silence|swap|solo|limit|narrow|flip)": (0, 1),
    r"data\.sample_rate": (1_000, 192_000),
    r"data\.length": (1, 2**24),
    r"inference\.chunk": (16, 2**24),
    r"inference\.batch|network\.bands\.timbres": (0, 2**14),
    r"render\..*": (_POSITIVE, 10_000),
    r"augment\..*": (0, 48),
    r"network\.wave\.patch_blocks": (1, 8),
    r"network\.cascade\.(windows|token_hop)": (16, 2**16),
    r"network\.cascade\.(attention_stages|waveform_features)": (0, 2**14),
    r"network\.\w+\.(blocks|multipliers|expansion|kernel_multiplier)": (1, 256),
    r"network\.\w+\.(factors|patch_factor|heads|groups)": (1, 1024),
    r"network\.\w+\.note_features": (4, 2**14),
    r"network\..*": (_POSITIVE, 2**14),
    r"loss\.log_sigma_mean": (-20, 20),
    r"optimizer\.(beta\d|ema)": (0, 0.999_999_9),
    r"train\.(batch_size|accumulate|validation_examples)": (_POSITIVE, 2**16),
    r"train\.(seed|sample_every)": (0, 2**32 - 1),
    r"train\..*": (_POSITIVE, 10**9),
    r"optimizer\.warmup_steps": (0, 10**9),
    r"(data|loss|optimizer)\..*": (0, 10**6),
}
_ZERO_IS_OFF = ("inference.chunk", "note_features")


def load_config(name: str) -> ConfigDict:
    """Loads a config by path or name. Text after a colon goes to its `get_config`: `isdm:bass`."""
    spec, *argument = re.split(r":(?=\w+$)", name, maxsplit=1)
    path = Path(spec)
    if path.suffix != ".py" or not path.is_file():
        path = _CONFIGS / f"{spec.removeprefix('configs/').removesuffix('.py')}.py"
    if not path.is_file():
        names = ", ".join(sorted(file.stem for file in _CONFIGS.glob("*.py")))
        raise MsdmError(f"{spec}: no such config; give a .py file or one of {names}")
    try:
        return runpy.run_path(str(path))["get_config"](*argument).lock()
    except MsdmError:
        raise
    except Exception as error:  # The file is the user's own code.
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise MsdmError(f"{name}: its get_config() failed ({cause})") from error


def restore_config(stored: Mapping[str, Any]) -> ConfigDict:
    """Returns today's keys, with the stored value of each, or else its default.

    Other keys are left out: those that have since been deleted, and those of the user's own.
    """
    config = load_config("msdm")
    known = dict(flatten(config.to_dict()))
    values = {key: tuple(x) if isinstance(x, list) else x for key, x in flatten(stored)}
    config.update_from_flattened_dict({key: values[key] for key in values if key in known})
    return config


def override(config: ConfigDict, overrides: Mapping[str, str]) -> ConfigDict:
    """Applies `--config.KEY=VALUE` flags in place, and check the result."""
    current = dict(flatten(config.to_dict()))
    for key, text in overrides.items():
        if key not in current:
            close = difflib.get_close_matches(key, current, n=1)
            hint = f"did you mean {close[0]}?" if close else "configs/msdm.py lists them"
            raise MsdmError(f"--config.{key}: no such setting; {hint}")
        try:
            config.update_from_flattened_dict({key: _parse(text, current[key])})
        except (ValueError, SyntaxError, KeyError) as error:
            raise MsdmError(f"--config.{key}: {text!r} is not like {current[key]!r}") from error
    check(config)
    return config


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def model_stems(config: ConfigDict) -> tuple[str, ...]:
    """Returns the names of the network's channels."""
    return (config.data.target,) if config.data.target else tuple(config.data.stems)


def source_numbers(config: ConfigDict, key: str, most: float = math.inf) -> dict[str, float]:
    """Returns a list such as `data.weights`, by source."""
    numbers = {}
    for item in config.data[key]:
        name, _, number = item.rpartition("=")
        if not name or not re.fullmatch(r"\d+\.?\d*|\.\d+", number) or float(number) > most:
            kind = "a chance" if most == 1 else "a weight"
            raise MsdmError(f"data.{key}: {item!r} is not a source and {kind}, like voices=0.5")
        numbers[name] = float(number)
    return numbers


def dataset_folder(config: ConfigDict) -> Path:
    return Path(config.data.dir).expanduser() / config.data.name


def check(config: ConfigDict) -> None:
    config = restore_config(config.to_dict())  # The user's own keys may hold anything.
    kinds = [key for key, value in config.network.items() if isinstance(value, ConfigDict)]
    choices = {
        **_CHOICES,
        "data.target": ("", MIXTURE, EACH, *config.data.stems),
        "network.kind": (*kinds, OWN),
    }
    for key, value in flatten(config.to_dict()):
        if key in choices and value not in choices[key]:
            known = ", ".join(filter(None, choices[key]))
            raise MsdmError(f"{key}: unknown value {value!r}; choose from {known}")
        for item in value if isinstance(value, tuple | list) else [value]:
            if type(item) in (int, float) and not key.startswith(TASKS):  # Samplers check theirs.
                _check_number(key, item)
    stems = config.data.stems
    plain = all(re.fullmatch(r"\w[\w -]*", stem) and stem != MIXTURE for stem in stems)
    if not stems or not plain or len({stem.lower() for stem in stems}) < len(stems):
        raise MsdmError(f"data.stems: {stems} must be distinct plain names, none of them 'mixture'")
    for stem in set(config.data.default_stems) - set(stems):
        raise MsdmError(f"data.default_stems: {stem!r} is not one of data.stems")
    if config.data.default_stems and not config.network.observation_aware:
        raise MsdmError("data.default_stems: needs network.observation_aware")
    if config.loss.independent_share and config.network.kind not in ("cascade", OWN):
        raise MsdmError(
            f"loss.independent_share: the {config.network.kind} network takes one sigma for all"
            " stems; use network.kind=cascade, or a network of your own"
        )
    if config.loss.independent_share and config.network.observation_aware:
        raise MsdmError("loss.independent_share: cannot be used with network.observation_aware")
    if config.network.kind == "cascade" and config.network.observation_aware:
        raise MsdmError("network.observation_aware: the cascade is a plain prior")
    source_numbers(config, "weights")


def _check_number(key: str, number: float) -> None:
    least, most = next(bounds for keys, bounds in _RANGES.items() if re.fullmatch(keys, key))
    if not (least <= number <= most or (number == 0 and key.endswith(_ZERO_IS_OFF))):
        lower = "positive" if least == _POSITIVE else f"at least {least}"
        raise MsdmError(f"{key}: must be {lower} and at most {most:,}, not {number}")


def _parse(text: str, like: Any) -> Any:
    """Reads a flag's text as the type of `like`. Lists may come with or without brackets."""
    if isinstance(like, bool):
        return {"true": True, "1": True, "false": False, "0": False}[text.strip().lower()]
    if isinstance(like, tuple | list):
        items = [item.strip(" '\"") for item in text.strip("()[] ").split(",") if item.strip()]
        return tuple(_parse(item, like[0] if like else "") for item in items)
    if isinstance(like, int) and isinstance(number := ast.literal_eval(text), float):
        return int(number) if number.is_integer() else int(text)
    return type(like)(text)
