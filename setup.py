"""Packaging. Settings for ruff, mypy and pytest are in pyproject.toml."""

import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
NOT_WINDOWS = "; sys_platform != 'win32'"  # ArrayRecord has no Windows build

setup(
    name="msdm-jax",
    version=re.findall(r'__version__ = "(.+)"', (ROOT / "msdm_jax/__init__.py").read_text())[0],
    description="Multi-Source Diffusion Models in JAX: separate, generate and accompany music",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    license="MIT",
    python_requires=">=3.11.4",
    packages=[*find_packages(include=["msdm_jax*"]), "msdm_jax.configs"],
    package_dir={"msdm_jax.configs": "configs"},
    package_data={
        "msdm_jax": ["py.typed"],
        "msdm_jax.bundled": ["example/*", "model/**/*"],
        "msdm_jax.evaluation": ["pages/*"],
    },
    entry_points={"console_scripts": ["msdm = msdm_jax.cli:main"]},
    install_requires=[
        "array-record" + NOT_WINDOWS,
        "av>=14",
        "flax>=0.12",
        "grain>=0.2.12" + NOT_WINDOWS,
        "importlib-resources" + NOT_WINDOWS,  # TFDS imports it without declaring it
        "jax>=0.10",
        "jaxtyping",
        "jinja2",
        "librosa>=0.11",
        "matplotlib",
        "ml-collections",
        "ml-dtypes",
        "numpy>=2.2",
        "optax>=0.2.6",
        "orbax-checkpoint",
        "pretty-midi>=0.2.11",
        "pyyaml",
        "scipy",
        "soundfile>=0.13",
        "soxr",
        "tensorboardX",
        "tensorflow-datasets>=4.9.10" + NOT_WINDOWS,
        "tqdm",
    ],
    extras_require={
        "cuda": ["jax[cuda12]"],
        "tpu": ["jax[tpu]"],
        "dev": [
            "fast-bss-eval",
            "hypothesis",
            "ipykernel",
            "mypy",
            "nbclient",
            "playwright",
            "pytest",
            "pytest-xdist",
            "ruff",
            "types-PyYAML",
            "types-tqdm",
        ],
    },
)
