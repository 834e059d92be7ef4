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
        "msdm_jax": ["py.typed", "__init__.pyi"],
        "msdm_jax.bundled": ["example/*", "model/**/*", "mini*/**/*", "cascade*/**/*"],
        "msdm_jax.datasets": ["*.txt"],
        "msdm_jax.reports": ["pages/*"],
    },
    entry_points={"console_scripts": ["msdm = msdm_jax.cli:main"]},
    install_requires=[  # `make test-lowest` runs on exactly these versions.
        "array-record>=0.8.1" + NOT_WINDOWS,
        # 19.1 delays the sound of an MP3 below 32 kHz, and 19.2 also fails at 44.1 and 48 kHz.
        "av>=18.1,<19",
        "beautifulsoup4>=4.13",
        "filelock>=4.7",
        "flax>=0.12",
        "gdown>=7",
        "grain>=0.2.15" + NOT_WINDOWS,
        "huggingface-hub>=1.13",
        "importlib-resources>=6.4" + NOT_WINDOWS,  # TFDS imports it without declaring it
        "jax>=0.10,<0.12",  # flax.nnx 0.12.12 cannot be imported beside JAX 0.12
        "jaxtyping>=0.3",
        "jinja2>=3.1",
        "joblib>=1.5",
        "lazy-loader>=0.4",
        "librosa>=0.11",
        "matplotlib>=3.9",
        "mido>=1.3",
        "mir-eval>=0.8",
        "ml-collections>=1.0",
        "ml-dtypes>=0.5",
        # Beside NumPy 2.4, which is Python 3.11's last, 0.7 takes a second to import.
        'ml-dtypes<0.7; python_version < "3.12"',
        "numpy>=2.0",
        "optax>=0.2.8",  # 0.2.7 fails to import beside JAX 0.10
        "orbax-checkpoint>=0.11.33",
        "platformdirs>=4.3",
        "pretty-midi>=0.2.11",
        "protobuf>=6.31.1",  # tensorflow-metadata needs it, but declares less
        "psutil>=5.9",
        "pyyaml>=6.0.1",
        "safetensors>=0.5",
        "scipy>=1.14",
        "soundfile>=0.13",
        "soxr>=0.5",
        "tabulate>=0.9",
        "tensorboardX>=2.6.4",
        "tensorflow-datasets>=4.9.10" + NOT_WINDOWS,
        "tensorstore>=0.1.84",
        "tqdm>=4.66",
    ],
    extras_require={
        "cuda": ["jax[cuda12]"],
        "cuda13": ["jax[cuda13]"],
        "tpu": ["jax[tpu]"],
        "corpus": ["praat-parselmouth"],
        "dev": [
            "fast-bss-eval",
            "hypothesis",
            "import-linter>=2.18",
            "markdown-it-py",
            "ipykernel",
            "mypy",
            "nbclient",
            "playwright",
            "pytest",
            "pytest-xdist",
            "ruff",
            "types-PyYAML",
            "types-tabulate",
            "types-tqdm",
        ],
    },
)
