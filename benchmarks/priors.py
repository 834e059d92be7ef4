"""Samplers on priors whose denoisers are exact, so that only the sampler can be at fault.

python benchmarks/priors.py
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Denoiser, Kind, Scalar, Stems
from msdm_jax.diffusion.sampler import Sampler, preset
from msdm_jax.evaluation.sisdr import si_sdr
from msdm_jax.inference.batches import DivergenceError, observe, sample_all
from msdm_jax.reports.tables import table

STEMS = ("bass", "drums", "guitar", "piano")
LENGTH = 8192


def gaussian() -> tuple[Denoiser, np.ndarray]:
    """Stationary noises with overlapping spectra, and one draw of them."""
    octaves = np.log2(np.fft.rfftfreq(LENGTH) + 1e-4)
    power = np.exp(-(((octaves - np.array([[-7], [-5.3], [-3.7], [-2]])) / 0.9) ** 2)) + 1e-5
    power *= 0.05**2 / power.mean(axis=1, keepdims=True)

    def denoise(x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems:
        return jnp.fft.irfft(jnp.fft.rfft(x) * power / (power + sigma**2))

    white = np.random.default_rng(0).normal(size=(len(STEMS), LENGTH))
    return denoise, np.fft.irfft(np.fft.rfft(white) * np.sqrt(power))


def gaussian_mixture() -> tuple[Denoiser, np.ndarray]:
    """Each 16 samples of each stem are one of that stem's 8 patterns, plus a little noise."""
    rng, spread = np.random.default_rng(0), 0.01
    patterns = rng.normal(0, 0.05, (len(STEMS), 8, 16))

    def denoise(x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems:
        frames, variance = x.reshape(len(STEMS), -1, 16), spread**2 + sigma**2
        distances = jnp.sum((frames[:, :, None] - patterns[:, None]) ** 2, axis=-1)
        centre: Float[Array, "stem frame 16"] = (
            jax.nn.softmax(-distances / (2 * variance)) @ patterns
        )
        return (centre + spread**2 / variance * (frames - centre)).reshape(x.shape)

    clean = np.stack([rng.choice(rows, LENGTH // 16).ravel() for rows in patterns])
    return denoise, clean + rng.normal(0, spread, clean.shape)


class Problem:
    def __init__(self, denoise: Denoiser, truth: np.ndarray) -> None:
        self.denoise = denoise
        self.truth = truth.astype(np.float32)

    def score(self, sampler: Sampler, seeds: int = 4) -> float:
        """Mean SI-SDRi in dB, or NaN if the sampler diverges."""
        mixture = self.truth.sum(axis=0)
        observation = observe(0 * self.truth, [False] * len(STEMS), mixture)
        chunks = [((seed, 0, 0), observation) for seed in range(seeds)]
        try:
            estimates = np.stack(sample_all(self.denoise, chunks, sampler))
        except DivergenceError:
            return np.nan
        return float(np.mean(si_sdr(estimates, self.truth[None]) - si_sdr(mixture, self.truth)))


def main() -> None:
    problems = {"Gaussian": Problem(*gaussian()), "Gaussian mixture": Problem(*gaussian_mixture())}
    paper, fast = preset("paper", "separate"), preset("fast", "separate")
    samplers = [("paper", dataclasses.replace(paper, steps=steps)) for steps in (150, 15, 5)]
    samplers += [("fast", dataclasses.replace(fast, steps=steps)) for steps in (30, 15, 5)]
    samplers += [("renoise", dataclasses.replace(fast, step="renoise", steps=30))]
    rows = [
        {"preset": name, "evaluations": sampler.evaluations()}
        | {prior: problem.score(sampler) for prior, problem in problems.items()}
        for name, sampler in samplers
    ]
    print(table(rows))


if __name__ == "__main__":
    main()
