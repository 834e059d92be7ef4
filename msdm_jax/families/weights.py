"""From a config to a network and its weights. A `custom_network` is the user's own."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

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


class NetworkInputs(NamedTuple):
    """What a network takes, beyond mono stems and one noise level."""

    aware: bool = False  # whether it is told what has been observed
    stem_sigmas: bool = False  # whether it always gets a sigma for each row
    channels: int = 1  # its rows for each stem
    condition_size: int = 0  # the length of its `condition`, if it takes one

    @classmethod
    def of(cls, config: ConfigDict) -> "NetworkInputs":
        return cls(
            aware=config.network.observation_aware,
            stem_sigmas=config.loss.independent_share > 0,
            channels=config.data.channels,
            condition_size=config.network.condition_size,
        )

    def no_condition(self) -> dict[str, Any]:
        """Returns the keyword arguments that leave the network unconditioned."""
        if not self.condition_size:
            return {}
        return {"condition": jnp.zeros(self.condition_size, jnp.float32)}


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
    inputs = NetworkInputs.of(config)
    rows = len(model_stems(config)) * inputs.channels
    observed = [Kind.nothing(rows)] if inputs.aware else []
    conditioning = inputs.no_condition()
    if custom_network is not None:
        sigma = jnp.ones((rows,) if inputs.stem_sigmas else ())
        x = jnp.zeros((rows, config.data.length))
        return _init_custom(key, custom_network, x, sigma, *observed, **conditioning)
    arguments = jax.eval_shape(lambda: (jnp.zeros((rows, 1024)), jnp.ones(()), *observed))
    return dict(build_network(config).lazy_init(key, *arguments, **conditioning)["params"])


def weight_shapes(config: ConfigDict, custom_network: CustomNetwork = None) -> Weights:
    """Returns the shape and dtype of each weight, without computing any."""
    return jax.eval_shape(lambda: init_weights(jax.random.key(0), config, custom_network))


def as_denoiser(
    network: nn.Module, weights: Weights, inputs: NetworkInputs, key: PRNGKeyArray | None = None
) -> Callable[..., Stems]:
    """Binds a network to its weights, and returns D(x, sigma, kind=None, **conditioning).

    In stereo, D takes each stem's channels end to end, and the network gets each as a row.

    Args:
        network: The Flax module.
        weights: Its parameters.
        inputs: What it takes. Called without a `kind` or a `condition` that it takes, it is told
            that there is none, which makes it the prior.
        key: Its "dropout" key, in training.
    """
    rngs = {} if key is None else {"dropout": key}

    @single_precision
    def denoise(x: Stems, sigma: Sigma, kind: Kind | None = None, **conditioning: Any) -> Stems:
        rows = x.reshape(len(x) * inputs.channels, -1)
        if inputs.stem_sigmas:
            sigma = jnp.broadcast_to(sigma, (len(x),)).repeat(inputs.channels)
        if inputs.aware and kind is None:
            kind = Kind.nothing(len(x))
        observed = [] if kind is None else [kind]
        variables = {"params": weights}
        conditioning = inputs.no_condition() | conditioning
        denoised: Any = network.apply(variables, rows, sigma, *observed, rngs=rngs, **conditioning)
        return denoised.reshape(x.shape)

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
    shape = {"network.kind": kind, "data.channels": config.data.channels}
    return shape | dict(flatten(used, "network."))


def _init_custom(
    key: PRNGKeyArray, custom_network: nn.Module, x: Stems, *rest: Any, **conditioning: Any
) -> Weights:
    """Checks that the user's network can be trained and sampled, and returns its first weights."""
    if not isinstance(custom_network, nn.Module):
        raise MsdmError(
            f"network: must be an instance of a flax.linen.Module, not {custom_network!r:.60}"
        )
    try:
        inspect.signature(custom_network.__call__).bind(x, *rest, **conditioning)
    except TypeError as error:
        names = ["x", "sigma", "kind"][: 1 + len(rest)] + [f"{name}=..." for name in conditioning]
        raise MsdmError(f"network: must be callable as network({', '.join(names)})") from error
    init = custom_network.init_with_output
    denoised, variables = jax.eval_shape(init, key, x, *rest, **conditioning)
    check_answer("network", denoised, x)
    if list(variables) != ["params"]:
        held = ", ".join(variables) or "no variables"
        raise MsdmError(f"network: must hold params and no other collection, but it has {held}")
    try:
        jax.eval_shape(custom_network.apply, variables, x, *rest, **conditioning)
    except InvalidRngError as error:
        raise MsdmError(
            "network: gets a random key only in training, so use it only if it is there, as in"
            ' nn.Dropout(rate, deterministic=not self.has_rng("dropout"))'
        ) from error
    return dict(jax.jit(custom_network.init)(key, x, *rest, **conditioning)["params"])
