from msdm_jax.reports.figures import plot_comparison  # noqa: F401
