"""`Sampler`, the settings of Algorithm 1, which are given one by one or by a preset's name.

Its two main settings are a step and a posterior, which `parts.py` looks up and checks.
`Sampler.method` turns the settings into what `loop.py` runs.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from msdm_jax.diffusion import parts, presets
from msdm_jax.diffusion.cost import Counts, PassCounter
from msdm_jax.diffusion.loop import Method
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import INFINITE_SIGMA, PAPER_STEMS, Denoiser
from msdm_jax.diffusion.posterior import Posterior, Traits, named_posteriors
from msdm_jax.diffusion.stepper import Level, Stepper
from msdm_jax.diffusion.steps import STEPS, Step
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError

MAX_STEPS = 100_000

_COUNT_LIMITS = {"steps": (1, MAX_STEPS), "corrections": (0, 1000), "samples": (1, 1000)}


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampler:
    """A sampler's settings. The defaults are those of the paper's MSDM Dirac separator.

    It is frozen, so change one with `dataclasses.replace`. It is also a pytree, whose leaves are
    the floats and arrays inside its step and its posterior. Noise levels are standard deviations,
    in the units of the stems.

    Args:
        step: How x moves from one noise level to the next. It is "euler", "heun", "dpmpp_2m",
            "dpmpp_2m_sde", "ancestral", "renoise", "momentum" or "antithetic", a function
            `(key, denoise, now, before, sigma)` that returns the next x, or a `Stepper`.
        posterior: How the prior is conditioned on the observation. It is "dirac", "gaussian",
            "projected", "learned" or "prior", or a function `(prior, observation, x, sigma)` that
            returns the denoised stems.
        steps: The number of noise levels. It is the paper's I.
        sigma_min: The last noise level before 0.
        sigma_max: The first noise level.
        rho: The exponent of the schedule of Karras et al. (2022). At infinity it is geometric.
        churn: How much noise is added before the steps, in all. It is the paper's S_churn.
        corrections: How many more times each level is taken. It is the paper's R.
        constrained: The name of the stem that the Dirac posterior pins to the mixture less the
            others. By default it is the first that is not given.
        gamma: The width of the Gaussian posterior over sigma: the paper's gamma(t) / sigma(t).
        samples: How many separations to average.
        temperature: Scales the noise that a draw starts from.
        guidance: The weight of autoguidance. Any other than 1 doubles the evaluations.
        given_sigma: The noise level that given stems are held at, if the prior takes one for each
            stem. At 0 they are imputed, as in the paper.

    Example:
        prior = GaussianMixture.random()
        observation = Observation.of_mixture(np.zeros(64), 4)
        sampler = Sampler(step="heun", steps=20, churn=0, corrections=0)
        stems = sample(jax.random.key(0), prior, observation, sampler)
    """

    step: str | Step | Stepper = "euler"
    posterior: str | Posterior = "dirac"
    steps: int = 150
    sigma_min: float = 1e-4
    sigma_max: float = 1.0
    rho: float = 7.0
    churn: float = 20.0
    corrections: int = 1
    constrained: str = ""
    gamma: float = 0.75
    samples: int = 1
    temperature: float = 1.0
    guidance: float = 1.0
    given_sigma: float = 0.0

    def __post_init__(self) -> None:
        self._require_known("step", STEPS)
        self._require_known("posterior", named_posteriors())
        self._require("sigma_max", 0 < self.sigma_max < INFINITE_SIGMA, "between 0 and 10000")
        self._require("sigma_min", 0 < self.sigma_min < self.sigma_max, "between 0 and sigma_max")
        self._require("rho", self.rho > 0, "positive")
        self._require("churn", self.churn >= 0, "0 or more")
        self._require("gamma", self.gamma > 0, "positive")
        self._require("temperature", 0 <= self.temperature <= 10, "from 0 to 10")
        self._require("guidance", 0 <= self.guidance <= 10, "from 0 to 10")
        self._require("given_sigma", 0 <= self.given_sigma < INFINITE_SIGMA, "from 0 to 10000")
        for name, (least, most) in _COUNT_LIMITS.items():
            count = getattr(self, name)
            valid = least <= count <= most and count == int(count)
            self._require(name, valid, f"at least {least} and at most {most}, and whole")
            object.__setattr__(self, name, int(count))
        if (self.churn or self.corrections) and self.traits().own_noise:
            raise MsdmError(
                f"sampler churn and corrections must be 0 for {parts.describe(self.step)}"
            )

    @classmethod
    def preset(cls, name: str, task: str = "separate") -> "Sampler":
        """Returns a preset, in the form that suits any prior.

        Args:
            name: A preset's name or a method's file, with any settings after a colon, such as
                "daps", "dps:zeta=0.1" or "mine.py:rate=0.1".
            task: "separate", "generate" or "accompany".

        Example:
            Sampler.preset("dps:zeta=0.1,steps=20", "accompany")
        """
        return preset(name, task)

    def sigmas(self) -> Float[np.ndarray, " level"]:
        """Returns the `steps` noise levels of Karras et al. (2022), equation 5, and a final 0.

        Example:
            Sampler(steps=3, sigma_min=0.01, rho=np.inf).sigmas()  # [1, 0.1, 0.01, 0]
        """
        if self.steps == 1 and self.traits().gives_mean:
            sigmas = np.array([INFINITE_SIGMA])
        elif math.isinf(self.rho):
            sigmas = np.geomspace(self.sigma_max, self.sigma_min, self.steps)
        else:
            max_root = self.sigma_max ** (1 / self.rho)
            min_root = self.sigma_min ** (1 / self.rho)
            sigmas = np.linspace(max_root, min_root, self.steps) ** self.rho
        return np.append(sigmas, 0.0).astype(np.float32)

    def plan(self) -> Level:
        """Returns the loop's schedule: a step for each level, unless the stepper repeats some."""
        return parts.as_stepper(self._step()).plan(self.sigmas())

    def traits(self) -> Traits:
        """Returns every trait that its step or its posterior has."""
        of_step = parts.traits_of(self._step())
        of_posterior = parts.traits_of(self._posterior())
        pairs = zip(of_step, of_posterior, strict=True)
        return Traits(*(any(pair) for pair in pairs))

    def gives_mean(self) -> bool:
        """Returns whether its answer is the posterior mean, from one evaluation with no noise."""
        return self.steps == 1 and not self.corrections and self.traits().gives_mean

    def method(self, prior: Denoiser | None = None, observation: Observed | None = None) -> Method:
        """Returns what the loop runs, or refuses a prior or an observation that it cannot run on.

        A prior that does not name its `stems` is taken to have the paper's.
        """
        step = self._step()
        posterior = self._posterior(self._constrained_row(prior))
        parts.check_needs(posterior, parts.describe(self.posterior), prior, observation)
        parts.check_needs(step, parts.describe(self.step), prior, observation)
        guided = self.guidance != 1
        if guided and prior is not None and getattr(prior, "weak", None) is None:
            raise MsdmError(
                "guidance: needs weak weights from early in training, and this model has none;"
                " set guidance to 1, or train with train.weak_share=0.05"
            )
        alpha = min(self.churn / self.steps, math.sqrt(2) - 1)  # Algorithm 1, line 2
        imputes = not self.traits().conditions
        holds_given = imputes and self.given_sigma > 0 and getattr(prior, "stem_sigmas", False)
        return Method(
            step=parts.as_stepper(step),
            posterior=posterior,
            alpha=np.float32(alpha),
            corrections=np.int32(self.corrections),
            temperature=np.float32(self.temperature),
            imputes=imputes,
            gives_mean=self.gives_mean(),
            guidance=np.float32(self.guidance) if guided else None,
            given_sigma=np.float32(self.given_sigma) if holds_given else None,
        )

    def evaluations(self, prior: Any = None, observation: Observed | None = None) -> int:
        """Returns the number of network evaluations (NFE) that one chunk takes.

        They are counted by tracing the step and the posterior, so the network never runs.

        Args:
            prior: The prior, if the step or the posterior reads its attributes.
            observation: What to trace them on. By default it is a mixture of the prior's stems,
                or of the paper's four.

        Example:
            Sampler().evaluations()  # 300
        """
        forward, _ = self.passes(self.pass_counter(prior, observation))
        return int(forward)

    def gradients(self, prior: Any = None, observation: Observed | None = None) -> int:
        """Returns the number of backward passes (products with the Jacobian) that one chunk takes.

        Args:
            prior: As for `evaluations`.
            observation: As for `evaluations`.

        Example:
            Sampler.preset("dps:steps=20").gradients()  # 20
        """
        _, backward = self.passes(self.pass_counter(prior, observation))
        return int(backward)

    def pass_counter(self, prior: Any = None, observation: Observed | None = None) -> PassCounter:
        """Returns a counter for `passes`, which keeps what it has traced."""
        method = dataclasses.replace(self, constrained="").method()
        return PassCounter(method, prior, observation)

    def passes(self, counter: PassCounter) -> Counts:
        """Returns the numbers of forward and of backward passes that one chunk takes.

        The counter may be that of any sampler that differs from this one only in its noise levels.
        """
        return counter.passes(self.plan()) * self.samples

    def tree_flatten(self) -> tuple[tuple[Traced, Traced], tuple[tuple[str, Any], ...]]:
        static = dict(vars(self))
        step = Traced.of(static.pop("step"))
        posterior = Traced.of(static.pop("posterior"))
        return (step, posterior), tuple(static.items())

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Traced, Traced]) -> "Sampler":
        step, posterior = children
        self = object.__new__(cls)
        vars(self).update(static, step=step.simplified(), posterior=posterior.simplified())
        return self

    def _step(self) -> Any:
        return parts.resolve(self.step, STEPS)

    def _posterior(self, constrained_row: int = -1) -> Any:
        return parts.resolve(self.posterior, named_posteriors(constrained_row, self.gamma))

    def _constrained_row(self, prior: Denoiser | None) -> int:
        """Returns the row of x that `constrained` names, or -1 if it names none."""
        if not self.constrained:
            return -1
        stems = getattr(prior, "stems", PAPER_STEMS)
        if self.constrained not in stems:
            known = ", ".join(stems)
            raise MsdmError(f"constrained: unknown stem {self.constrained!r}; there are {known}")
        return stems.index(self.constrained)

    def _require(self, field: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise MsdmError(f"sampler {field} must be {wanted}, not {getattr(self, field)!r}")

    def _require_known(self, field: str, named: Mapping[str, Any]) -> None:
        part = getattr(self, field)
        self._require(field, callable(part) or part in named, f"one of {', '.join(named)}")


@dataclasses.dataclass(frozen=True)
class SamplerFactory:
    """Makes samplers of one preset, with the settings that a user typed after its name."""

    name: str
    preset: presets.Preset
    words: presets.Words

    def sampler(self, changes: Mapping[str, str | float] | None = None) -> Sampler:
        """Returns the preset's sampler, with any changes to its knobs or its fields."""
        defaults = {**self.preset.knobs, **vars(Sampler())}
        try:
            settings = {**self.preset.expand(self.words), **(changes or {})}
            values = {key: presets.convert(key, settings[key], defaults) for key in settings}
            return Sampler(**self.preset.sampler_fields(values))
        except MsdmError as error:
            raise MsdmError(f"preset {self.name}: {error}") from error


def preset(name: str, task: str, independent: bool = False, aware: bool = False) -> Sampler:
    """Returns a preset. `independent` is for ISDM, and `aware` for an observation-aware model."""
    name, words = presets.split(name)
    found = presets.find(name, task, independent, aware)
    return SamplerFactory(name, found, words).sampler()
