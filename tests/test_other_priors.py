"""Priors from elsewhere: the manual's examples, and PyTorch modules."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT

import msdm_jax
from msdm_jax.diffusion import presets

PAGE = (ROOT / "docs/other-priors.md").read_text()
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
X = np.random.default_rng(0).normal(0, 0.3, (3, 2, 1024)).astype("f")
SIGMA = np.array([0.01, 0.2, 5], "f")
WHITE = X * 0.01 / (0.01 + SIGMA[:, None, None] ** 2)
NEED_AN_AWARE_PRIOR = {"mean", "learned", "gibbs"}
KERNEL = np.array([[0.9, 0.3], [-0.2, 0.7]], "f")  # It is not symmetric, so its transpose shows.


def run(blocks):
    names = {}
    exec("\n".join(blocks), names)
    return names


def test_the_manuals_priors_are_all_the_exact_one():
    names = run(BLOCKS[:-1])
    for name in "model", "nnx_model", "flow_model":
        np.testing.assert_allclose(names[name].denoise(X, SIGMA), WHITE, atol=1e-6)
    assert np.std(list(names["song"].values())) == pytest.approx(0.1, rel=0.1)
    both = names["both"].denoise(X, SIGMA)
    np.testing.assert_allclose(both[:, 1], WHITE[:, 1], atol=1e-6)
    assert not np.allclose(both[:, 0], WHITE[:, 0], atol=1e-3)


def in_jax(x, sigma):
    return jnp.tanh(KERNEL @ x) * 0.01 / (0.01 + sigma**2)


@pytest.fixture
def in_torch():
    import torch

    class Module(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.kernel = torch.nn.Parameter(torch.tensor(KERNEL).double())
            self.dropout = torch.nn.Dropout(0.5)

        def forward(self, x, sigma):
            mixed = torch.tanh(self.kernel @ self.dropout(x))
            return mixed * 0.01 / (0.01 + sigma[:, None, None] ** 2)

    return Module()


@pytest.mark.torch
def test_the_manuals_pytorch_module_is_the_exact_prior():
    names = run([BLOCKS[0], BLOCKS[-1]])
    np.testing.assert_allclose(names["torch_model"].denoise(X, SIGMA), WHITE, atol=1e-6)
    assert np.std(list(names["stems"].values())) == pytest.approx(0.1, rel=0.2)


@pytest.mark.torch
def test_a_pytorch_module_has_the_gradients_of_its_twin_in_jax(in_torch):
    prior = msdm_jax.Model.of(in_torch, ["a", "b"], 8000, 1024).denoiser

    def gradients(denoise):
        energy = jax.grad(lambda x, sigma: jnp.sum(denoise(x, sigma) ** 2), (0, 1))
        return jax.jit(jax.vmap(energy))(X, SIGMA)

    for ours, twin in zip(gradients(prior), gradients(in_jax), strict=True):
        np.testing.assert_allclose(ours, twin, rtol=1e-4, atol=1e-6)


@pytest.mark.torch
@pytest.mark.parametrize("name", sorted(set(presets.names("separate")) - NEED_AN_AWARE_PRIOR))
def test_every_sampler_gives_a_pytorch_module_its_twins_stems(in_torch, name):
    mixture = 0.3 * X[0, 0, :64]
    sampler = f"{name}:steps=10"
    stems = [
        msdm_jax.Model.of(prior, ["a", "b"], 8000, 64).separate(mixture, 8000, sampler=sampler)
        for prior in (in_torch, in_jax)
    ]
    np.testing.assert_allclose(stems[0]["a"], stems[1]["a"], atol=2e-3)


@pytest.mark.torch
def test_a_pytorch_module_that_does_not_fit_is_refused_in_a_line(in_torch):
    with pytest.raises(msdm_jax.MsdmError, match=r"failed on x of \[1, 3, 64\]"):
        msdm_jax.Model.of(in_torch, ["a", "b", "c"], 8000, 64)
