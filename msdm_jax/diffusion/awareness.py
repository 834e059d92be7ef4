"""Decides whether a prior is observation-aware: whether it can be told what is observed."""

import inspect
from typing import Any


def is_observation_aware(prior: Any, *, assume: bool = False) -> bool:
    """Returns whether the prior can be called as `prior(x, sigma, kind)`.

    A prior with an `aware` attribute is taken at its word. Any other is judged by its signature.

    Args:
        prior: Any denoiser.
        assume: Set this where the user chose a sampler that passes a `kind`. Then a third
            positional argument of any name will do. Otherwise one must be named `kind`.
    """
    if hasattr(prior, "aware"):
        return prior.aware
    if not assume:
        return "kind" in inspect.signature(prior).parameters
    try:
        inspect.signature(prior).bind("x", "sigma", "kind")
    except TypeError:
        return False
    return True
