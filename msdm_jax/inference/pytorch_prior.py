"""A PyTorch module as a prior in JAX. It runs in a callback, and so does its gradient.

PyTorch is optional, so it is imported only once a user has passed one of its modules.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.families.weights import check_answer

Batch = Float[np.ndarray, "*batch stem time"]
Sigmas = Float[np.ndarray, "*batch"]


def is_torch_module(denoise: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(denoise, torch.nn.Module)


def as_prior(module: Any, shape: tuple[int, int]) -> Callable[[Stems, Scalar], Stems]:
    """Returns D(x, sigma) for x of this shape. It works under `jit`, `vmap`, `grad` and `vjp`.

    The module is called as PyTorch's are, with x of [batch, stem, time] and sigma of [batch]. It
    is put in evaluation mode, and stays on its own device and in its own precision.
    """
    host = _OnHost(module.eval())
    host.check(shape)

    @jax.custom_vjp
    def prior(x: Stems, sigma: Scalar) -> Stems:
        return jax.pure_callback(host.denoise, x, x, sigma, vmap_method="broadcast_all")

    def forward(x: Stems, sigma: Scalar) -> tuple[Stems, tuple[Stems, Scalar]]:
        return prior(x, sigma), (x, sigma)

    def backward(inputs: tuple[Stems, Scalar], cotangent: Stems) -> tuple[Stems, Scalar]:
        return jax.pure_callback(
            host.pull_back, inputs, *inputs, cotangent, vmap_method="broadcast_all"
        )

    prior.defvjp(forward, backward)
    return lambda x, sigma: prior(jnp.asarray(x, jnp.float32), jnp.asarray(sigma, jnp.float32))


class _OnHost:
    """The module's answer and its gradient, for NumPy arrays with any axes of `vmap`."""

    def __init__(self, module: Any) -> None:
        import torch

        self._torch = torch
        self._module = module
        tensors = [*module.parameters(), *module.buffers()]
        self._like = next((t for t in tensors if t.is_floating_point()), torch.zeros(()))

    def check(self, shape: tuple[int, int]) -> None:
        """Calls the module once, since an error inside a callback would be hard to read."""
        x, sigma = self._inputs(np.zeros(shape), np.ones(()))
        try:
            with self._torch.no_grad():
                answer = self._module(x, sigma)
        except Exception as error:  # The module is the user's own code.
            raise MsdmError(
                f"denoise: failed on x of {list(x.shape)} and sigma of [1] ({one_line(error)})"
            ) from error
        check_answer("denoise", answer, x)

    def denoise(self, x: Batch, sigma: Sigmas) -> Batch:
        with self._torch.no_grad():
            return _to_numpy(self._module(*self._inputs(x, sigma)), x.shape)

    def pull_back(self, x: Batch, sigma: Sigmas, cotangent: Batch) -> tuple[Batch, Sigmas]:
        """Returns the cotangent times the Jacobian. It runs the module again, to keep no state."""
        inputs = [tensor.requires_grad_() for tensor in self._inputs(x, sigma)]
        with self._torch.enable_grad():
            denoised = self._module(*inputs)
        weights = self._to_torch(cotangent).reshape(denoised.shape).to(denoised.dtype)
        by_x, by_sigma = self._torch.autograd.grad(
            denoised, inputs, weights, materialize_grads=True
        )
        return _to_numpy(by_x, x.shape), _to_numpy(by_sigma, sigma.shape)

    def _inputs(self, x: Batch, sigma: Sigmas) -> tuple[Any, Any]:
        return self._to_torch(x).reshape(-1, *x.shape[-2:]), self._to_torch(sigma).reshape(-1)

    def _to_torch(self, array: np.ndarray) -> Any:
        return self._torch.tensor(np.asarray(array)).to(self._like)


def _to_numpy(tensor: Any, shape: tuple[int, ...]) -> np.ndarray:
    return tensor.float().cpu().numpy().reshape(shape)
