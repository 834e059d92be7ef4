"""The method itself, as pure JAX functions of one example, shaped [stem, time].

Every task samples stems x under a linear `Observation` A x = y along the stem axis. A denoiser
gives the prior, `posterior` conditions it, and `loop` samples it as a `Sampler` says.
"""
