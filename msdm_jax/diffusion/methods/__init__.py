"""Published posterior samplers, a file each. A file's name is the name of its preset.

All are written for x = clean + sigma * noise, with the public names of `diffusion/kit.py` alone, so
a copy runs as `--preset=COPY.py`. docs/samplers.md lists what a file holds.

Unless a file says otherwise, its published settings are those that Janati et al. (2025) ran on
MSDM's checkpoints. Their noise of 1e-4 in a mixture of four stems is a `tolerance` of 5e-5 here,
since an `Observation` measures an error in the stems and not in their sum.
"""
