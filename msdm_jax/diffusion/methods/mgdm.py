"""MGDM: Janati et al., "A Mixture-Based Framework for Guiding Diffusion Models" (2025).

At each level t it picks a lower level s, and runs `repeats` sweeps of a Gibbs sampler:

1. x_s, given the clean stems, x_t and the likelihood of D(x_s). This is a draw from a diagonal
   Gaussian, fitted by `gradient_steps` of Adam, or by `late_steps` in the second half of the run.
2. The clean stems, given x_s, by `solver_steps` ancestral steps.
3. x_t, given x_s and the level above.

As in the authors' code, s is drawn from below the next level for 70% of the run, and then is the
next level. They draw it uniformly among their timesteps, and we in that `root` of sigma, down to
`floor`. Levels below `stop` are left out. Their `rate` is for x scaled to unit variance, and so is
ours. `tolerance` adds to the measurement's noise. We also sweep at the first level, where they do
not.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jaxtyping import Float

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Scalar, Stems

RANGES = dict(rate=(0.001, 0.1), sigma_max=(0.1, 20.0))
PUBLISHED = (
    f"{kit.LADDER},steps=20,stop=0.01,root=3,floor=0.0005,solver_floor=0.0005,repeats=6,"
    "solver_steps=15,gradient_steps=3,late_steps=20,rate=0.005,tolerance=5e-5"
)

_ADAM = optax.scale_by_adam()


class Memory(NamedTuple):
    clean: Stems
    above: tuple[Stems, Scalar]  # x at the level above, and that level


class DiagonalGaussian(NamedTuple):
    mean: Stems
    log_deviation: Stems

    def draw(self, key: Key) -> Stems:
        return kit.normal(key, self.mean, jnp.exp(self.log_deviation))


@struct.dataclass
class MGDM(kit.Stepper):
    traits = kit.Traits(conditions=True, own_noise=True)
    rate: float
    repeats: int
    gradient_steps: int
    late_steps: int
    solver: tuple[int, float, float]  # the steps, the floor and the rho of `kit.from_prior`
    floor: float
    root: float
    tolerance: float
    stop: float = struct.field(pytree_node=False)  # `plan` reads it, so it is not traced.

    def plan(self, sigmas: Float[np.ndarray, " level"]) -> Level:
        count = max(1, np.sum(sigmas > self.stop))
        sigmas = np.append(sigmas[:count], sigmas[-1])
        progress = np.arange(len(sigmas) - 1) / max(len(sigmas) - 2, 1)
        late = progress >= 0.5
        settled = progress >= 0.7
        return Level(sigmas[:-1], sigmas[1:], (late, settled))

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        clean = denoise(noise, sigma)
        return noise, Memory(clean, above=(0 * noise, jnp.float32(kit.INFINITE_SIGMA)))

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: Memory, level: Level) -> Move:
        s_key, sweeps_key, next_key = jax.random.split(key, 3)
        t = level.sigma
        late, settled = level.flags
        low = jnp.minimum(self.floor, level.next) ** (1 / self.root)
        high = level.next ** (1 / self.root)
        drawn = jax.random.uniform(s_key, (), float, low, high) ** self.root
        s = jnp.where(settled, level.next, drawn)

        def sweep(state: tuple[Stems, Stems], key: Key) -> tuple[Any, None]:
            clean, x_t = state
            fit_key, clean_key, back_key = jax.random.split(key, 3)
            fit = functools.partial(self._guided, fit_key, denoise, s, (x_t, t), clean)
            x_s = kit.when(late, lambda: fit(self.late_steps), lambda: fit(self.gradient_steps))
            clean = kit.from_prior(clean_key, denoise, x_s, s, *self.solver)
            x_t = kit.normal(back_key, *kit.bridge(t, memory.above, (x_s, s)))
            return (clean, x_t), None

        state = memory.clean, x
        keys = jax.random.split(sweeps_key, self.repeats)
        clean, x = kit.when(
            level.next > 0,
            lambda: jax.lax.scan(sweep, state, keys)[0],
            lambda: state,
        )
        x_next = kit.normal(next_key, *kit.bridge(level.next, (x, t), (clean, 0)))
        return Move(x_next, clean, Memory(clean, above=(x, t)))

    def _guided(
        self, key: Key, denoise: Guided, s: Scalar, high: Any, clean: Stems, steps: int
    ) -> Stems:
        """Draws x_s from the bridge times the likelihood, by variational inference."""
        mean, deviation = kit.bridge(s, high, (clean, 0))

        def loss(fit: DiagonalGaussian, key: Key) -> Scalar:
            x = fit.draw(key)
            misfit = kit.misfit(denoise.observation, denoise(x, s), self.tolerance**2)
            return misfit + jnp.sum(((x - mean) / deviation) ** 2 / 2 - fit.log_deviation)

        def improve(state: tuple[DiagonalGaussian, Any], key: Key) -> tuple[Any, None]:
            fit, moments = state
            update, moments = _ADAM.update(jax.grad(loss)(fit, key), moments)
            fit = DiagonalGaussian(
                mean=fit.mean - self.rate * jnp.sqrt(1 + s**2) * update.mean,
                log_deviation=fit.log_deviation - self.rate * update.log_deviation,
            )
            return (fit, moments), None

        fit = DiagonalGaussian(mean, jnp.full(mean.shape, jnp.log(deviation)))
        keys = jax.random.split(key, steps + 1)
        (fit, _), _ = jax.lax.scan(improve, (fit, _ADAM.init(fit)), keys[1:])
        return fit.draw(keys[0])


def sampler(
    rate: float = 0.01,
    repeats: int = 1,
    gradient_steps: int = 2,
    late_steps: int = 2,
    solver_steps: int = 1,
    solver_floor: float = 0.0,
    floor: float = 0.001,
    root: float = 7.0,
    stop: float = 0.0,
    tolerance: float = 0.0001,
) -> kit.Sampler:
    solver = solver_steps, solver_floor, root
    step = MGDM(rate, repeats, gradient_steps, late_steps, solver, floor, root, tolerance, stop)
    return kit.plain(step=step, steps=20)
