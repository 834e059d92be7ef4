"""Our checkpoints, in Orbax, and a reader for PyTorch files."""
