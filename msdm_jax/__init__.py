"""Multi-Source Diffusion Models: one model that separates, generates and accompanies music.

`__init__.pyi` lists the public names. They load on first use, so `--help` is quick.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
