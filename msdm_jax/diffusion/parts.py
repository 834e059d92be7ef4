"""A sampler's two parts, its step and its posterior: finding them, and checking what they need.

A user gives a part by its name, as a function, or as an object. Under `jit`, it is a `Traced`.
"""

from collections.abc import Mapping
from typing import Any

from msdm_jax.diffusion.awareness import is_observation_aware
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import Observation
from msdm_jax.diffusion.posterior import Traits
from msdm_jax.diffusion.stepper import Stepper
from msdm_jax.diffusion.steps import STEPS, FunctionStep, Step
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError


def resolve(part: Any, named: Mapping[str, Any]) -> Any:
    """Returns a step or a posterior itself, whether it was named, traced or given."""
    if isinstance(part, Traced):
        return part.unwrap()
    if isinstance(part, str):
        return named[part]
    return part


def as_stepper(step: Step | Stepper) -> Stepper:
    """Returns a step in the one form that the loop takes."""
    return step if isinstance(step, Stepper) else FunctionStep(step)


def traits_of(part: object) -> Traits:
    """Returns what a resolved part needs. One that does not say needs nothing."""
    return getattr(part, "traits", Traits())


def describe(part: Any) -> str:
    """Returns what a message calls a step or a posterior."""
    if isinstance(part, str):
        role = "step" if part in STEPS else "posterior"
        return f"the {part} {role}"
    class_name = type(resolve(part, {})).__name__
    return getattr(part, "__name__", class_name)


def check_needs(part: object, name: str, prior: Any, observation: Observed | None) -> None:
    """Refuses a prior or an observation that the mathematics of a resolved part does not cover."""
    traits = traits_of(part)
    if traits.aware and prior is not None and not is_observation_aware(prior, assume=True):
        raise MsdmError(f"{name} needs an observation-aware checkpoint")
    if observation is None or isinstance(observation, Observation):
        return
    if traits.stemwise:
        needed = "an Observation (stems, a mask or their sum), not a Measurement"
    elif traits.linear and not observation.linear:
        needed = "a linear measurement, and this one is not"
    elif traits.noiseless and observation.noisy:
        needed = "a measurement without noise, and this has some"
    else:
        return
    raise MsdmError(f"{name} needs {needed}; presets such as mmps, dps and daps take any")
