"""Our checkpoints, as Orbax folders or safetensors files, and a reader for PyTorch files."""
