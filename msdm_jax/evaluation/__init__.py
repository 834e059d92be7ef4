"""Scores for models, samplers and other systems' files.

`protocol.py` evaluates a model on a folder of tracks, `comparison.py` and `benchmark.py` compare
samplers, and `paper/` repeats the paper's experiments. They all run their jobs through
`journal.py`, and take their confidence intervals from `intervals.py`.
"""
