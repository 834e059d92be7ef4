"""The cascade: a denoiser of waveforms that refines its estimate under several STFTs.

`network.py` is the whole, `stages.py` has the two kinds of stage, and `blocks.py` their layers.
"""
