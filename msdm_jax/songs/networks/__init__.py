"""Networks that predict a Gaussian for each stem and STFT bin, and Wiener filter with it.

`bands.py` is the bundled model's network, and `plain.py` a smaller one. Both end in `wiener.py`.
"""
