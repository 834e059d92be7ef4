"""Counts a sampler's network evaluations (NFE) and backward passes, from its traced program."""

import collections
import dataclasses
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from msdm_jax.diffusion.loop import Method, condition
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import PAPER_STEMS, Observation, Scalar, Stems
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.diffusion.stepper import Level
from msdm_jax.errors import MsdmError

Counts = Int[np.ndarray, "2"]  # forward passes of the prior, and products with its Jacobian

_SCOPE = "counted_prior_of_"


class StandIn:
    """A prior that has another's attributes, costs nothing, and marks its calls in a trace."""

    def __init__(self, prior: object = None) -> None:
        self._prior = prior
        self.stems = getattr(prior, "stems", PAPER_STEMS)

    def __call__(self, x: Stems, sigma: Scalar, kind: object = None) -> Stems:
        with jax.named_scope(f"{_SCOPE}{x.size}"):
            return jnp.sin(x)  # Either mode of differentiation makes this one multiplication.

    def following(self, hints: object) -> "StandIn":
        return self

    @property
    def weak(self) -> "StandIn":
        return self

    def __getattr__(self, name: str) -> Any:
        return getattr(self._prior, name)


class _StepType(NamedTuple):
    """All that the cost of a step can depend on."""

    is_last: bool
    flags: tuple[bool, ...]


@dataclasses.dataclass
class PassCounter:
    """Counts a method's passes on any schedule, and traces each type of step only once.

    A call under `vmap` counts for every example. A choice that `when` cannot decide counts as its
    most expensive branch, and a loop of unknown length is refused.
    """

    method: Method
    prior: object = None
    observation: Observed | None = None
    _cache: dict[_StepType | None, Counts] = dataclasses.field(default_factory=dict)

    def passes(self, schedule: Level) -> Counts:
        """Returns the passes that one draw takes."""
        occurrences = collections.Counter(zip(schedule.next <= 0, *schedule.flags, strict=True))
        start = self._start_and_step(None)
        steps = np.zeros(2, int)
        for (is_last, *flags), count in occurrences.items():
            step = self._start_and_step(_StepType(is_last, tuple(flags))) - start
            steps += count * step
        return start + steps * (int(self.method.corrections) + 1)

    @single_precision
    def _start_and_step(self, step_type: _StepType | None) -> Counts:
        """Returns the passes of the start, together with those of one step if a type is given."""
        if step_type not in self._cache:
            program = jax.make_jaxpr(lambda: self._run(step_type))()
            self._cache[step_type] = _count_passes(program)
        return self._cache[step_type]

    def _run(self, step_type: _StepType | None) -> None:
        prior = StandIn(self.prior)
        key = jax.random.key(0)
        sigma = jnp.ones(())
        observation = self.observation or Observation.of_mixture(jnp.ones(4096), len(prior.stems))
        denoise = condition(prior, jax.tree.map(jnp.asarray, observation), self.method)
        x, memory = self.method.step.start(key, denoise, jnp.ones(observation.shape), sigma)
        if step_type is not None:
            next_sigma = np.float64(0 if step_type.is_last else 0.5)
            self.method.step(key, denoise, x, memory, Level(sigma, next_sigma, step_type.flags))


def _count_passes(program: Any) -> Counts:
    """Returns the passes of a `StandIn` in a jaxpr, and in the programs that it calls."""
    total = np.zeros(2, int)
    for equation in program.eqns:
        primitive = equation.primitive.name
        scope = re.search(rf"{_SCOPE}(\d+)", str(equation.source_info.name_stack))
        if scope:
            examples = equation.outvars[0].aval.size // int(scope[1])
            if primitive == "sin":
                total[0] += examples
            elif primitive == "mul":
                total[1] += examples

        parameters = jax.tree.leaves(equation.params)
        inner = [_count_passes(value) for value in parameters if hasattr(value, "eqns")]
        if primitive == "while" and np.any(inner):
            remedy = "use lax.scan, or fori_loop with fixed bounds"
            raise MsdmError(f"calls of the prior in a while_loop cannot be counted; {remedy}")
        if inner:
            repeats = equation.params.get("length", 1)  # of a scan
            total += repeats * np.max(inner, axis=0)
    return total
