"""A prior whose denoiser and posteriors are known exactly, so that only a sampler can be wrong.

In the einsums, f is a frame and k a component. a and b run over stems or over all the entries of a
frame, and m and n over the rows of an operator.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float

from msdm_jax.diffusion.measurement import Observed, linearise
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Key, Kind, Observation, Scalar, Stems
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.errors import MsdmError

Frames = Float[Array, "frame stem size"]

_einsum = functools.partial(jnp.einsum, precision="highest")


class _FrameOperators(NamedTuple):
    """A linear observation, as one small operator for each frame."""

    rows: Float[Array, "frame row entry"]
    y: Float[Array, "frame row"]
    separable: Bool[Array, ""]  # whether they tell as much as the observation, which ties no frames


@struct.dataclass
class GaussianMixture:
    """A Gaussian mixture prior, whose denoiser and linear posteriors have closed forms.

    Time is cut into frames of `size` samples, and each is drawn by itself from one component.
    Calling the mixture gives its denoiser, which is also observation-aware. It is a pytree.

    Args:
        weights: The probability of each component, as [component].
        means: Each component's mean for a whole frame, as [component, stem, size].
        covariances: Each component's covariance between the stems, as [component, stem, stem].
            It is the same for every sample of a frame, and the samples are independent.

    Example:
        prior = GaussianMixture(np.ones(1), np.zeros((1, 2, 4)), 0.01 * np.eye(2)[None])
        denoised = prior(np.ones((2, 64)), 0.1)  # all 0.5
    """

    weights: Float[Array, " component"]
    means: Float[Array, "component stem size"]
    covariances: Float[Array, "component stem stem"]

    @classmethod
    def random(
        cls, seed: int = 0, stems: int = 4, components: int = 24, size: int = 4
    ) -> "GaussianMixture":
        """Returns a random prior that is about as loud as music.

        With the defaults, several components fit most mixtures, so posteriors have several modes.

        Args:
            seed: Draws the weights, the means and the covariances.
            stems: The number of stems.
            components: The number of Gaussians.
            size: The number of samples in a frame.

        Example:
            GaussianMixture.random(seed=1, stems=3)
        """
        rng = np.random.default_rng(seed)
        scales = np.exp(rng.uniform(np.log(0.005), np.log(0.04), (components, stems, 1)))
        factors = scales * (np.eye(stems) + 0.4 * rng.normal(size=(components, stems, stems)))
        covariances = factors @ factors.mT + 0.002**2 * np.eye(stems)
        means = rng.normal(0, 0.04, (components, stems, size))
        weights = rng.dirichlet(np.full(components, 5.0))
        return cls(
            weights=jnp.asarray(weights, jnp.float32),
            means=jnp.asarray(means, jnp.float32),
            covariances=jnp.asarray(covariances, jnp.float32),
        )

    def __call__(self, x: Stems, sigma: Scalar | float, kind: Kind | None = None) -> Stems:
        """Returns the exact mean of the clean stems given x, as [stem, time].

        Args:
            x: The noisy stems, as [stem, time]. The time must be a whole number of frames.
            sigma: The standard deviation of their noise.
            kind: What is observed. With one, the noise lies only in its null space.
        """
        frames = self._to_frames(x)
        logits, gains = self._condition(frames, sigma, kind)
        responsibilities = jax.nn.softmax(logits, axis=0)
        offsets = self.means - _matmul(gains, self.means)
        gain = _einsum("kf,kab->fab", responsibilities, gains)
        offset = _einsum("kf,kab->fab", responsibilities, offsets)
        return _from_frames(offset + _matmul(gain, frames))

    @single_precision
    def draw(self, key: Key, observation: Observed) -> Stems:
        """Returns an exact sample of the posterior, as [stem, time].

        Args:
            key: Draws the components and the noise.
            observation: An `Observation` or a `Measurement`. With nothing observed, the sample is
                of the prior. A `Measurement` must be linear, and must not tie one frame to another.
                One that does is refused, or under `jit` gives NaN.

        Example:
            observation = Observation.of_mixture(np.zeros(64), 4)
            stems = GaussianMixture.random().draw(jax.random.key(0), observation)
        """
        if not isinstance(observation, Observation) or observation.known is not None:
            return self._draw_by_frames(key, observation)
        choice_key, noise_key = jax.random.split(key)
        seen = self._to_frames(observation.project(jnp.zeros(observation.stems.shape)))
        logits, gains = self._condition(seen, INFINITE_SIGMA, observation.kind)
        chosen = jax.random.categorical(choice_key, logits.T)
        roots = jnp.linalg.cholesky(jnp.asarray(self.covariances))[chosen]
        prior_draw = self.means[chosen] + _matmul(roots, jax.random.normal(noise_key, seen.shape))
        frames = prior_draw + _matmul(gains[chosen], seen - prior_draw)  # Matheron's rule
        return observation.project(_from_frames(frames))

    def _draw_by_frames(self, key: Key, observation: Observed) -> Stems:
        """Draws more slowly, since each frame has its own operator over all of its entries."""
        choice_key, prior_key, noise_key = jax.random.split(key, 3)
        components, stems, size = self.means.shape
        rows, y, separable = self._frame_operators(observation)
        if not isinstance(separable, jax.core.Tracer) and not separable:
            raise MsdmError("an exact draw needs a measurement that ties no frame to another")
        # A row that observes nothing gets a noise of 1, and then changes nothing.
        noise = jnp.where(jnp.abs(rows).sum(axis=-1) > 0, observation.noise, 1)
        means = jnp.asarray(self.means).reshape(components, -1)
        covariances = jax.vmap(lambda c: jnp.kron(c, jnp.eye(size)))(jnp.asarray(self.covariances))

        # Choose each frame's component, by the likelihood of y.
        cross_covariances = _einsum("kab,fmb->fkam", covariances, rows)
        y_covariances = _einsum("fna,fkam->fknm", rows, cross_covariances)
        y_covariances += jax.vmap(jnp.diag)(noise**2)[:, None]
        precisions = jnp.linalg.inv(y_covariances)
        errors = y[:, None] - _einsum("fma,ka->fkm", rows, means)
        distances = _einsum("fkm,fkmn,fkn->fk", errors, precisions, errors)
        logits = jnp.log(self.weights) - (distances + jnp.linalg.slogdet(y_covariances)[1]) / 2
        chosen = jax.random.categorical(choice_key, logits)

        # Matheron's rule: correct a draw of that component by the error of its measurement.
        roots = jnp.linalg.cholesky(covariances)[chosen]
        prior_draw = means[chosen]
        prior_draw += _einsum("fab,fb->fa", roots, jax.random.normal(prior_key, y.shape))
        residual = y - _einsum("fma,fa->fm", rows, prior_draw)
        residual -= noise * jax.random.normal(noise_key, y.shape)
        all_gains = _einsum("fkam,fkmn->fkan", cross_covariances, precisions)
        gains = all_gains[jnp.arange(len(y)), chosen]
        entries = prior_draw + _einsum("fam,fm->fa", gains, residual)
        x = _from_frames(entries.reshape(-1, stems, size))
        return jnp.where(separable, observation.restore(x), jnp.nan)

    def _frame_operators(self, observation: Observed) -> _FrameOperators:
        """Returns rows and values for each frame, from the diagonal blocks of A^T A."""
        if not observation.linear:
            raise MsdmError("an exact draw needs a linear measurement, and this one is not")
        zeros = jnp.zeros(observation.shape)
        frames, stems, size = self._to_frames(zeros).shape
        y, apply, transposed = linearise(observation, zeros)

        def gram(entries: Float[Array, "frame entry"]) -> Float[Array, "frame entry"]:
            x = _from_frames(entries.reshape(frames, stems, size))
            return self._to_frames(transposed(apply(x))).reshape(frames, -1)

        basis = jnp.tile(jnp.eye(stems * size)[:, None], (1, frames, 1))
        blocks = jax.vmap(gram, out_axes=1)(basis)
        probe = jax.random.normal(jax.random.key(0), basis.shape[1:])
        coupling = jnp.abs(_einsum("fab,fa->fb", blocks, probe) - gram(probe)).max()

        eigenvalues, eigenvectors = jnp.linalg.eigh(blocks)
        observed = eigenvalues > 1e-5 * eigenvalues.max()
        singular_values = jnp.sqrt(jnp.where(observed, eigenvalues, 1))
        adjoint_y = self._to_frames(transposed(y)).reshape(frames, -1)
        return _FrameOperators(
            y=observed * _einsum("fam,fa->fm", eigenvectors, adjoint_y) / singular_values,
            rows=(observed * singular_values)[..., None] * eigenvectors.mT,
            separable=coupling <= 1e-3 * eigenvalues.max(),
        )

    def _condition(
        self, frames: Frames, sigma: Scalar | float, kind: Kind | None
    ) -> tuple[Float[Array, "component frame"], Float[Array, "component stem stem"]]:
        """Returns each component's log odds given the noisy frames, and its Kalman gain."""
        eye = jnp.eye(frames.shape[1])
        hidden = eye if kind is None else kind.hidden(eye)
        # The noisy directions are scaled down, so that the system is well conditioned at any sigma.
        scale = eye - hidden + hidden / jnp.sqrt(1 + sigma**2)
        noisy_covariances = _matmul(_matmul(scale, self.covariances), scale)
        noisy_covariances += hidden * sigma**2 / (1 + sigma**2)
        roots = jax.lax.linalg.cholesky(noisy_covariances, symmetrize_input=False)
        scales = jnp.broadcast_to(scale, roots.shape)
        whitening = jax.lax.linalg.triangular_solve(roots, scales, left_side=True, lower=True)
        precisions = _matmul(whitening.mT, whitening)
        log_determinants = 2 * jnp.log(jnp.sum(roots * eye, axis=-1)).sum(axis=-1)

        # The log density has a constant term, a linear one and a quadratic one.
        weighted_means = _matmul(precisions, self.means)
        constants = jnp.sum(weighted_means * self.means, axis=(1, 2))
        constants += frames.shape[2] * log_determinants
        logits = (jnp.log(self.weights) - constants / 2)[:, None]
        logits += _einsum("fab,kab->kf", frames, weighted_means)
        logits -= _einsum("fab,kab->kf", _matmul(frames, frames.mT), precisions) / 2
        return logits, _matmul(self.covariances, precisions)

    def _to_frames(self, x: Stems) -> Frames:
        _, stems, size = self.means.shape
        if x.ndim != 2 or len(x) != stems or x.shape[1] % size:
            raise MsdmError(f"x: must be [{stems}, a multiple of {size}], not {list(x.shape)}")
        return jnp.reshape(x, (stems, -1, size)).swapaxes(0, 1)


def _from_frames(frames: Frames) -> Stems:
    return frames.swapaxes(0, 1).reshape(frames.shape[1], -1)


def _matmul(matrices: Array, x: Array) -> Array:
    """Returns `matrices @ x` in full precision on any device, and quickly for such small ones."""
    terms = [matrices[..., :, i, None] * x[..., None, i, :] for i in range(x.shape[-2])]
    return functools.reduce(jnp.add, terms)
