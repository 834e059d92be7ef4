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
from msdm_jax.diffusion.precision import single_precision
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
    """Returns the user's network if there is one, and else the one that the config describes."""
    if custom_network is not None:
        return custom_network
    return family_of(config).network(jnp.dtype(precision), remat)


def inference_precision(config: ConfigDict) -> str:
    """Returns `inference.precision`, with "auto" settled for this host's devices."""
    if config.inference.precision != "auto":
        return config.inference.precision
    exact = jax.config.values["jax_default_matmul_precision"] in ("float32", "highest")
    if config.network.kind == "wave" and not exact and parallel.has_bfloat16():
        return "bfloat16"
    return "float32"


@single_precision
def init_weights(
    key: PRNGKeyArray, config: ConfigDict, custom_network: CustomNetwork = None
) -> Weights:
    """Returns the random weights that training starts from."""
    stems = len(model_stems(config))
    observed = [Kind.nothing(stems)] if config.network.observation_aware else []
    if custom_network is not None:
        sigma = jnp.ones((stems,) if takes_stem_sigmas(config) else ())
        x = jnp.zeros((stems, config.data.length))
        return _init_custom(key, custom_network, x, sigma, *observed)
    arguments = jax.eval_shape(lambda: (jnp.zeros((stems, 1024)), jnp.ones(()), *observed))
    return dict(build_network(config).lazy_init(key, *arguments)["params"])


def weight_shapes(config: ConfigDict, custom_network: CustomNetwork = None) -> Weights:
    """Returns the shape and dtype of each weight, without computing any."""
    return jax.eval_shape(lambda: init_weights(jax.random.key(0), config, custom_network))


def takes_stem_sigmas(config: ConfigDict) -> bool:
    """Returns whether the network trains with a noise level for each stem."""
    return config.loss.independent_share > 0


def as_denoiser(
    network: nn.Module,
    weights: Weights,
    aware: bool,
    key: PRNGKeyArray | None = None,
    stem_sigmas: bool = False,
) -> Callable[..., Stems]:
    """Binds a network to its weights, and returns D(x, sigma, kind=None, **conditioning).

    Args:
        network: The Flax module.
        weights: Its parameters.
        aware: Whether it is observation-aware. Called without a `kind`, it is then told that
            nothing is observed, which makes it the prior.
        key: Its "dropout" key, in training.
        stem_sigmas: Whether it must always get a sigma of shape [stem].
    """
    rngs = {} if key is None else {"dropout": key}

    @single_precision
    def denoise(x: Stems, sigma: Sigma, kind: Kind | None = None, **conditioning: Any) -> Stems:
        if stem_sigmas:
            sigma = jnp.broadcast_to(sigma, (len(x),))
        if aware and kind is None:
            kind = Kind.nothing(len(x))
        observed = [] if kind is None else [kind]
        variables = {"params": weights}
        denoised: Any = network.apply(variables, x, sigma, *observed, rngs=rngs, **conditioning)
        return denoised

    return denoise


def check_answer(name: str, answer: Any, x: Any) -> None:
    """Checks that a user's denoiser has returned an array of x's shape."""
    if getattr(answer, "shape", None) != x.shape:
        given = list(answer.shape) if hasattr(answer, "shape") else f"a {type(answer).__name__}"
        raise MsdmError(f"{name}: must return an array of x's shape, {list(x.shape)}, not {given}")


def network_difference(stored: ConfigDict, wanted: ConfigDict) -> str:
    """Describes the first setting that keeps two configs from sharing weights, or returns ""."""
    wanted_settings = _network_settings(wanted)
    for key, there in _network_settings(stored).items():
        here = wanted_settings[key]
        comparable = tuple(here) if isinstance(here, list) else here
        if comparable != there:
            return f"{key} is {there} there, but {here} here"
    return ""


def _network_settings(config: ConfigDict) -> dict[str, Any]:
    """Returns the `network` keys, `kind` first, without the sections of other kinds."""
    kind = config.network.kind
    used = {
        key: value
        for key, value in config.network.to_dict().items()
        if key == kind or not isinstance(value, dict)
    }
    return {"network.kind": kind, **dict(flatten(used, "network."))}


def _init_custom(key: PRNGKeyArray, custom_network: nn.Module, x: Stems, *rest: Any) -> Weights:
    """Checks that the user's network can be trained and sampled, and returns its first weights."""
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
