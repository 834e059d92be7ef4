"""Counts how often a sampler runs its prior, by reading the traced program."""

import collections
import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from msdm_jax.diffusion.loop import Method, condition
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import PAPER_STEMS, Observation, Scalar, Stems
from msdm_jax.diffusion.stepper import Level
from msdm_jax.errors import MsdmError

Counts = Int[np.ndarray, "2"]  # of the prior itself, and of products with its Jacobian

_SCOPE = "counted_prior_of_"


class StandIn:
    """It has a prior's attributes, and none of its cost."""

    def __init__(self, prior: object = None) -> None:
        self._prior, self.stems = prior, getattr(prior, "stems", PAPER_STEMS)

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


@dataclasses.dataclass
class PassCounter:
    """Counts a method's passes on any plan, tracing each kind of level once.

    A call under `vmap` counts for every example. A choice that `when` cannot decide counts as its
    dearest branch, and a loop of unknown length is refused.
    """

    method: Method
    prior: object = None
    observation: Observed | None = None
    _known: dict[object, Counts] = dataclasses.field(default_factory=dict)

    def passes(self, plan: Level) -> Counts:
        kinds = collections.Counter(zip(plan.next > 0, *plan.flags, strict=True))
        start = self._of(None)
        turns = sum(count * (self._of(kind) - start) for kind, count in kinds.items())
        return start + turns * (int(self.method.corrections) + 1)

    def _of(self, kind: tuple[bool, ...] | None) -> Counts:
        """Returns the passes of the start, and of one level of this kind."""

        def run() -> None:
            prior, key, sigma = StandIn(self.prior), jax.random.key(0), jnp.ones(())
            seen = self.observation or Observation.of_mixture(jnp.ones(4096), len(prior.stems))
            denoise = condition(prior, jax.tree.map(jnp.asarray, seen), self.method)
            x, memory = self.method.step.start(key, denoise, jnp.ones(seen.shape), sigma)
            if kind is not None:
                self.method.step(key, denoise, x, memory, Level(sigma, kind[0] / 2, kind[1:]))

        if kind not in self._known:
            self._known[kind] = _count(jax.make_jaxpr(run)())
        return self._known[kind]


def _count(program: Any) -> Counts:
    total = np.zeros(2, int)
    for equation in program.eqns:
        if scope := re.search(rf"{_SCOPE}(\d+)", str(equation.source_info.name_stack)):
            calls = equation.outvars[0].aval.size // int(scope[1])
            total += [calls * (equation.primitive.name == name) for name in ("sin", "mul")]
        inner = [_count(p) for p in jax.tree.leaves(equation.params) if hasattr(p, "eqns")]
        if equation.primitive.name == "while" and np.any(inner):
            remedy = "use lax.scan, or fori_loop with fixed bounds"
            raise MsdmError(f"calls of the prior in a while_loop cannot be counted; {remedy}")
        if inner:
            total += equation.params.get("length", 1) * np.max(inner, axis=0)
    return total
