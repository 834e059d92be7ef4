"""Named samplers, as the settings in which each differs from the paper's Dirac separator."""

import math
from typing import Any

from msdm_jax.errors import MsdmError

Settings = dict[str, Any]

_FEW: Settings = dict(sigma_min=0.001, rho=math.inf, churn=0.0, corrections=0)


def settings_of(name: str, task: str, independent: bool, aware: bool) -> Settings:
    tasks: dict[str, dict[str, Settings]] = {
        "separate": {
            "paper": dict(churn=40.0 if independent else 20.0),
            "gaussian": dict(posterior="gaussian", churn=40.0),
        },
        "generate": {"paper": dict(sigma_max=20.0, corrections=0)},
        "accompany": {"paper": dict(sigma_max=20.0, steps=256, churn=10.0, corrections=0)},
    }
    if task not in tasks:
        raise MsdmError(f"no task {task!r}; choose from {', '.join(tasks)}")
    presets = tasks[task] | {"fast": _FEW | _fast(task, aware)}
    if name not in presets:
        raise MsdmError(f"no preset {name!r} to {task} with; choose from {', '.join(presets)}")
    return presets[name]


def _fast(task: str, aware: bool) -> Settings:
    if aware and task == "separate":
        return dict(step="dpmpp_2m_sde", posterior="learned", steps=1, sigma_max=5.0)
    if aware:  # More churn than this thins a small model's music out, and less muddies it.
        return dict(step="dpmpp_2m", posterior="learned", steps=30, sigma_max=5.0, churn=7.0)
    if task == "separate":
        return dict(step="momentum", posterior="projected", steps=15, sigma_min=0.002)
    return dict(step="dpmpp_2m_sde", posterior="projected", steps=30, sigma_max=20.0)
