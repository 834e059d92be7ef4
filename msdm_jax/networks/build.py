"""Moved to msdm_jax/weights.py."""

from msdm_jax.weights import *  # noqa: F403
