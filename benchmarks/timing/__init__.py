"""The parts of `benchmarks/network.py` and `benchmarks/modes.py`."""
