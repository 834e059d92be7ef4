"""Scores, benchmarks, plots and listening pages."""
