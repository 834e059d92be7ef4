"""The parts of `benchmarks/network.py`."""
