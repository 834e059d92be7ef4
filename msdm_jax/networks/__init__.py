"""Flax Linen networks. Each is a denoiser of one example: `apply(weights, x, sigma, kind)`."""
