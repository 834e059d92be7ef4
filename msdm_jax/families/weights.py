"""From a config to a network and its weights. A `custom_network` is the user's own."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.errors import InvalidRngError
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from msdm_jax.config import flatten, model_stems
from msdm_jax.devices import parallel
from msdm_jax.diffusion.observation import Kind, Sigma, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.families import family_of

Weights = dict[str, Any]
CustomNetwork = nn.Module | None


def build_network(
    config: ConfigDict,
    precision: str = "float32",
    remat: bool = False,
    custom_network: CustomNetwork = None,
) -> nn.Module:
    if custom_network is not None:
        return custom_network
    return family_of(config).network(jnp.dtype(precision), remat)


def inference_precision(config: ConfigDict) -> str:
    """Returns `inference.precision`, with "auto" settled for this host's devices."""
    if config.inference.precision != "auto":
        return config.inference.precision
    exact = jax.config.values["jax_default_matmul_precision"] in ("float32", "highest")
    rounds = config.network.kind == "wave" and not exact and parallel.has_bfloat16()
    return "bfloat16" if rounds else "float32"


def init_weights(
    key: PRNGKeyArray, config: ConfigDict, custom_network: CustomNetwork = None
) -> Weights:
    stems = len(model_stems(config))
    kind = [Kind.nothing(stems)] if config.network.observation_aware else []
    if custom_network is not None:
        sigma = jnp.ones((stems,) if takes_stem_sigmas(config) else ())
        return _init_own(key, custom_network, jnp.zeros((stems, config.data.length)), sigma, *kind)
    example = jax.eval_shape(lambda: (jnp.zeros((stems, 1024)), jnp.ones(()), *kind))
    return dict(build_network(config).lazy_init(key, *example)["params"])


def weight_shapes(config: ConfigDict, custom_network: CustomNetwork = None) -> Weights:
    return jax.eval_shape(lambda: init_weights(jax.random.key(0), config, custom_network))


def takes_stem_sigmas(config: ConfigDict) -> bool:
    """Whether the network trains with a noise level for each stem."""
    return config.loss.independent_share > 0


def as_denoiser(
    network: nn.Module,
    weights: Weights,
    aware: bool,
    key: PRNGKeyArray | None = None,
    stem_sigmas: bool = False,
) -> Callable[..., Stems]:
    """To an observation-aware network, the prior is the posterior given nothing.

    A network that takes `stem_sigmas` always gets a sigma of shape [stem].
    In training, `key` is the network's "dropout" key.
    """
    rngs = {} if key is None else {"dropout": key}

    def denoise(x: Stems, sigma: Sigma, kind: Kind | None = None, **hints: Any) -> Stems:
        if stem_sigmas:
            sigma = jnp.broadcast_to(sigma, (len(x),))
        if aware and kind is None:
            kind = Kind.nothing(len(x))
        observed = [] if kind is None else [kind]
        denoised: Any = network.apply({"params": weights}, x, sigma, *observed, rngs=rngs, **hints)
        return denoised

    return denoise


def check_answer(name: str, answer: Any, x: Any) -> None:
    """That what a user's denoiser returns for x is an array like x."""
    if getattr(answer, "shape", None) != x.shape:
        given = list(answer.shape) if hasattr(answer, "shape") else f"a {type(answer).__name__}"
        raise MsdmError(f"{name}: must return an array of x's shape, {list(x.shape)}, not {given}")


def network_difference(stored: ConfigDict, wanted: ConfigDict) -> str:
    """The first setting that keeps two configs from sharing weights, in words, or ""."""

    def settings(config: ConfigDict) -> dict[str, Any]:
        kind = config.network.kind
        parts = config.network.to_dict().items()
        network = {key: part for key, part in parts if key == kind or not isinstance(part, dict)}
        return {"network.kind": kind, **dict(flatten(network, "network."))}

    ours = settings(wanted)
    for key, value in settings(stored).items():
        if (tuple(ours[key]) if isinstance(ours[key], list) else ours[key]) != value:
            return f"{key} is {value} there, but {ours[key]} here"
    return ""


def _init_own(key: PRNGKeyArray, custom_network: nn.Module, x: Stems, *rest: Any) -> Weights:
    if not isinstance(custom_network, nn.Module):
        raise MsdmError(
            f"network: must be an instance of a flax.linen.Module, not {custom_network!r:.60}"
        )
    denoised, variables = jax.eval_shape(custom_network.init_with_output, key, x, *rest)
    check_answer("network", denoised, x)
    if list(variables) != ["params"]:
        held = ", ".join(variables) or "no variables"
        raise MsdmError(f"network: must hold params and no other collection, but it has {held}")
    try:
        jax.eval_shape(custom_network.apply, variables, x, *rest)
    except InvalidRngError as error:
        raise MsdmError(
            "network: gets a random key only in training, so use it only if it is there, as in"
            ' nn.Dropout(rate, deterministic=not self.has_rng("dropout"))'
        ) from error
    return dict(jax.jit(custom_network.init)(key, x, *rest)["params"])
