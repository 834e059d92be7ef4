"""Measuring a model: SI-SDRi, Frechet distances, and samplers side by side."""
