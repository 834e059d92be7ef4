"""A prior whose denoiser and posteriors are known exactly, so that only a sampler can be wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float

from msdm_jax.diffusion.measurement import Observed, linearise
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Key, Kind, Observation, Scalar, Stems
from msdm_jax.errors import MsdmError

Frames = Float[Array, "frame stem size"]

_einsum = functools.partial(jnp.einsum, precision="highest")


@struct.dataclass
class GaussianMixture:
    """Time is cut into frames, and each is drawn by itself from one of the components.

    A component has a mean for the whole frame, and one covariance between stems for every sample.
    Calling it gives the denoiser, which is also observation-aware.
    """

    weights: Float[Array, " component"]
    means: Float[Array, "component stem size"]
    covariances: Float[Array, "component stem stem"]

    @classmethod
    def random(
        cls, seed: int = 0, stems: int = 4, components: int = 24, size: int = 4
    ) -> "GaussianMixture":
        """About as loud as music. With the defaults, several components fit most mixtures."""
        rng = np.random.default_rng(seed)
        scales = np.exp(rng.uniform(np.log(0.005), np.log(0.04), (components, stems, 1)))
        factors = scales * (np.eye(stems) + 0.4 * rng.normal(size=(components, stems, stems)))
        covariances = factors @ factors.mT + 0.002**2 * np.eye(stems)
        means = rng.normal(0, 0.04, (components, stems, size))
        parts = rng.dirichlet(np.full(components, 5.0)), means, covariances
        return cls(*(jnp.asarray(part, jnp.float32) for part in parts))

    def __call__(self, x: Stems, sigma: Scalar | float, kind: Kind | None = None) -> Stems:
        frames = self._frames(x)
        logits, gains = self._condition(frames, sigma, kind)
        chances, offsets = jax.nn.softmax(logits), self.means - _apply(gains, self.means)
        gain, offset = (_einsum("fk,kab->fab", chances, part) for part in (gains, offsets))
        return _joined(offset + _apply(gain, frames))

    def draw(self, key: Key, observation: Observed) -> Stems:
        """An exact sample of the posterior. With nothing observed, that is the prior.

        A `Measurement` must be linear, and must not tie one frame to another. One that does is
        refused, or under `jit` gives NaN.
        """
        if not isinstance(observation, Observation) or observation.known is not None:
            return self._draw_by_frames(key, observation)
        choice_key, noise_key = jax.random.split(key)
        seen = self._frames(observation.project(jnp.zeros(observation.stems.shape)))
        logits, gains = self._condition(seen, INFINITE_SIGMA, observation.kind)
        chosen = jax.random.categorical(choice_key, logits)
        roots = jnp.linalg.cholesky(jnp.asarray(self.covariances))[chosen]
        free = self.means[chosen] + _apply(roots, jax.random.normal(noise_key, seen.shape))
        return observation.project(_joined(free + _apply(gains[chosen], seen - free)))  # Matheron

    def _draw_by_frames(self, key: Key, observation: Observed) -> Stems:
        """Slower, since each frame has its own operator, over all of its samples at once."""
        choice_key, free_key, noise_key = jax.random.split(key, 3)
        count, stems, size = self.means.shape
        rows, y, apart = self._operators(observation)
        if not isinstance(apart, jax.core.Tracer) and not apart:
            raise MsdmError("an exact draw needs a measurement that ties no frame to another")
        # A row that observes nothing gets a noise of 1, and then changes nothing.
        noise = jnp.where(jnp.abs(rows).sum(axis=-1) > 0, observation.noise, 1)
        means = jnp.asarray(self.means).reshape(count, -1)
        covariances = jax.vmap(lambda c: jnp.kron(c, jnp.eye(size)))(jnp.asarray(self.covariances))
        crossed = _einsum("kab,fmb->fkam", covariances, rows)
        of_y = _einsum("fna,fkam->fknm", rows, crossed) + jax.vmap(jnp.diag)(noise**2)[:, None]
        precisions, errors = jnp.linalg.inv(of_y), y[:, None] - _einsum("fma,ka->fkm", rows, means)
        distances = _einsum("fkm,fkmn,fkn->fk", errors, precisions, errors)
        logits = jnp.log(self.weights) - (distances + jnp.linalg.slogdet(of_y)[1]) / 2
        chosen = jax.random.categorical(choice_key, logits)
        roots = jnp.linalg.cholesky(covariances)[chosen]
        free = means[chosen] + _einsum("fab,fb->fa", roots, jax.random.normal(free_key, y.shape))
        left = y - _einsum("fma,fa->fm", rows, free) - noise * jax.random.normal(noise_key, y.shape)
        gains = _einsum("fkam,fkmn->fkan", crossed, precisions)[jnp.arange(len(y)), chosen]
        x = _joined((free + _einsum("fam,fm->fa", gains, left)).reshape(-1, stems, size))
        return jnp.where(apart, observation.restore(x), jnp.nan)

    def _operators(
        self, observation: Observed
    ) -> tuple[Float[Array, "frame row entry"], Float[Array, "frame row"], Array]:
        """For each frame, rows and values that tell as much as A and y; and whether any can."""
        if not observation.linear:
            raise MsdmError("an exact draw needs a linear measurement, and this one is not")
        zeros = jnp.zeros(observation.shape)
        frames, stems, size = self._frames(zeros).shape
        y, apply, transposed = linearise(observation, zeros)

        def normal(v: Float[Array, "frame entry"]) -> Float[Array, "frame entry"]:
            x = transposed(apply(_joined(v.reshape(frames, stems, size))))
            return self._frames(x).reshape(frames, -1)

        probes = jnp.tile(jnp.eye(stems * size)[:, None], (1, frames, 1))
        blocks = jax.vmap(normal, out_axes=1)(probes)  # of A's transpose times A
        probe = jax.random.normal(jax.random.key(0), probes.shape[1:])
        tied = jnp.abs(_einsum("fab,fa->fb", blocks, probe) - normal(probe)).max()
        powers, directions = jnp.linalg.eigh(blocks)
        seen = powers > 1e-5 * powers.max()
        roots = jnp.sqrt(jnp.where(seen, powers, 1))
        back = self._frames(transposed(y)).reshape(frames, -1)
        values = seen * _einsum("fam,fa->fm", directions, back) / roots
        return (seen * roots)[..., None] * directions.mT, values, tied <= 1e-3 * powers.max()

    def _condition(
        self, frames: Frames, sigma: Scalar | float, kind: Kind | None
    ) -> tuple[Float[Array, "frame component"], Float[Array, "component stem stem"]]:
        """The log odds of each component, and the gain from its innovation to its mean."""
        eye = jnp.eye(frames.shape[1])
        hidden = eye if kind is None else kind.hidden(eye)
        # The noisy directions are scaled down, so that the system is well conditioned at any sigma.
        scale = eye - hidden + hidden / jnp.sqrt(1 + sigma**2)
        noisy = _apply(_apply(scale, self.covariances), scale) + hidden * sigma**2 / (1 + sigma**2)
        precisions = _apply(_apply(scale, jnp.linalg.inv(noisy)), scale)
        pulls = _apply(precisions, self.means)
        constants = jnp.sum(pulls * self.means, axis=(1, 2))
        constants += frames.shape[2] * jnp.linalg.slogdet(noisy)[1]
        logits = jnp.log(self.weights) - constants / 2 + _einsum("fab,kab->fk", frames, pulls)
        logits -= _einsum("fab,kab->fk", _apply(frames, frames.mT), precisions) / 2
        return logits, _apply(self.covariances, precisions)

    def _frames(self, x: Stems) -> Frames:
        _, stems, size = self.means.shape
        if x.ndim != 2 or len(x) != stems or x.shape[1] % size:
            raise MsdmError(f"x: must be [{stems}, a multiple of {size}], not {list(x.shape)}")
        return jnp.reshape(x, (stems, -1, size)).swapaxes(0, 1)


def _apply(matrices: Array, x: Array) -> Array:
    """A product in full precision on any device, and for such small matrices, a quick one."""
    terms = [matrices[..., :, i, None] * x[..., None, i, :] for i in range(x.shape[-2])]
    return functools.reduce(jnp.add, terms)


def _joined(frames: Frames) -> Stems:
    return frames.swapaxes(0, 1).reshape(frames.shape[1], -1)
