"""Decoding, resampling and writing audio, a block at a time."""
