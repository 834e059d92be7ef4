# Every target sets up what it needs in .venv. PYTHON may be 3.11 or 3.12.
PYTHON ?= python3
BIN := .venv/bin
APT := $(if $(filter 0,$(shell id -u)),,sudo) apt-get
PACKAGES := libfluidsynth3 mma freedoom openttd-openmsx simutrans-data planetblupi-music-midi \
	fluid-soundfont-gm musescore-general-soundfont-lossless timgm6mb-soundfont csound-soundfont \
	avldrums.lv2-soundfont

.PHONY: demo test test-pages test-torch torch benchmark packages model

demo: .venv/.installed
	$(BIN)/python run.py --mode=separate

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadfile

# Needs Chromium or Chrome on the PATH.
test-pages: .venv/.dev
	$(BIN)/pytest -m browser

test-torch: torch
	$(BIN)/pytest -m torch

benchmark: torch
	$(BIN)/python benchmarks/network.py

torch: .venv/.dev
	$(BIN)/pip install --quiet torch==2.13.0 einops einops-exts omegaconf resampy
	$(BIN)/pip install --quiet --no-deps audio-diffusion-pytorch==0.0.43 torchvggish

# Songs and soundfonts, on Debian.
packages:
	$(APT) update
	$(APT) install --yes --no-install-recommends $(PACKAGES)

# Retrains the bundled model, and resumes if it is interrupted. FLAGS go to the training command.
model: .venv/.installed packages
	$(BIN)/python data/corpus/build.py data/midi
	$(BIN)/python run.py --config=configs/small.py --mode=prepare --input=data/midi
	JAX_NUM_CPU_DEVICES=2 $(BIN)/python run.py --config=configs/small.py --mode=train $(FLAGS)
	$(BIN)/python data/corpus/bundle.py runs/small

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
