# Every target sets up what it needs in .venv. PYTHON may be 3.11, 3.12 or 3.13.
PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= build/lowest
NEWEST ?= build/newest
NEWEST_PYTHON ?= 3.13
CUDA ?= build/cuda
APT := $(if $(filter 0,$(shell id -u)),,sudo) apt-get
PACKAGES := libfluidsynth3 mma freedoom openttd-openmsx simutrans-data planetblupi-music-midi \
	fluid-soundfont-gm musescore-general-soundfont-lossless timgm6mb-soundfont csound-soundfont \
	avldrums.lv2-soundfont hydrogen-drumkits sonic-pi-samples guitarix-common warzone2100-music \
	ufoai-music wesnoth-1.16-music nexuiz-music singularity-music supertuxkart-data \
	fretsonfire-songs-muldjord fretsonfire-songs-sectoid fillets-ng-data-cs fillets-ng-data-nl \
	klettres-data ktuberling-data libjemalloc2
# For `make model`: the folder that the model card says how to fill, and the corpus's size.
RECORDINGS ?= data/recordings
SONGS ?= 1200
TAKES ?= 4000
SOURCES := $(addprefix data/sources/,midi records voices instrumentals guitars beats)
# For `make mini`.
MINI_PACKAGES := libfluidsynth3 fluid-soundfont-gm libjemalloc2
MINI_SONGS ?= 900
MINI_CONFIGS ?= mini $(addprefix mini_isdm:,bass drums guitar piano) mini_mixture
# For `make cascade`. Tuning Triton's kernels would take longer than it saves.
CASCADE_SONGS ?= --songs=1200 --varied=600
CASCADE_CONFIGS ?= cascade $(addprefix cascade_isdm:,bass drums guitar piano) cascade_mixture
CASCADE_ENV ?= XLA_FLAGS=--xla_gpu_enable_triton_gemm=false
# Two devices of one core each. On glibc's allocator they can run at half the speed. jemalloc
# keeps freed pages for a minute: if it kept them for good, fragments would fill the memory.
TRAIN_ENV ?= JAX_NUM_CPU_DEVICES=2 OPENBLAS_NUM_THREADS=1 LD_PRELOAD=libjemalloc.so.2 \
	MALLOC_CONF=thp:always,metadata_thp:always,dirty_decay_ms:60000,oversize_threshold:0 \
	XLA_FLAGS="--xla_cpu_prefer_vector_width=512 --xla_cpu_multi_thread_eigen=false"

.PHONY: demo demo-separate demo-generate \
	test test-pages test-slow test-torch test-lowest test-newest test-gpu torch benchmark \
	packages band-packages corpus model mini cascade

demo: .venv/.installed
	$(MAKE) --no-print-directory --jobs=2 --output-sync demo-separate demo-generate

# The paper's two samplers, side by side, since compiling one uses only one core.
demo-separate:
	$(BIN)/python run.py --mode=separate --checkpoint=cascade

demo-generate:
	$(BIN)/python run.py --mode=generate --checkpoint=cascade --preset=paper --seconds=4

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist loadfile

# Needs Chromium or Chrome on the PATH.
test-pages: .venv/.dev
	$(BIN)/pytest -m browser

test-torch: torch
	$(BIN)/pytest -m torch

# The tests that would take `make test` over ten minutes, such as the notebooks.
test-slow: .venv/.dev
	$(BIN)/pytest -m slow -n 2 --dist loadfile

# Prepares, trains and separates with the lowest versions that setup.py allows.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable .
	$(LOWEST)/bin/python data/corpus/make_tones.py $(LOWEST)/audio --tracks=8
	cd $(LOWEST) && bin/msdm --config=tones --mode=prepare --input=audio
	cd $(LOWEST) && bin/msdm --config=tones --mode=train --config.train.steps=2 \
		--config.optimizer.name=muon
	cd $(LOWEST) && bin/msdm --config=tones --mode=separate --input=audio/test/test000/bass.wav \
		--preset=fast
	cd $(LOWEST) && bin/msdm --mode=separate

# Runs the tests with the newest Python that is supported, and the newest libraries for it. If that
# Python is not on the PATH, uv downloads it.
test-newest: .venv/.installed
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(NEWEST_PYTHON) $(NEWEST)
	$(BIN)/uv pip install --quiet --upgrade --python $(NEWEST) --editable '.[dev]'
	$(NEWEST)/bin/python -c "import jax; print('JAX', jax.__version__)"
	PATH="$(abspath $(NEWEST))/bin:$$PATH" pytest -n 2 --dist loadfile $(FLAGS)

# Compiles the paper's programs for an H100, an A100 and a T4, and fails if one does not fit. It needs
# x86-64 Linux and no GPU. FLAGS go to benchmarks/gpu.py.
test-gpu: $(CUDA)
	PYTHONPATH=$(CUDA) JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 TF_CPP_MIN_LOG_LEVEL=3 \
		$(BIN)/python benchmarks/gpu.py $(FLAGS)

# XLA's compiler for CUDA, apart from .venv so that nothing else finds it. It must match jaxlib.
$(CUDA): .venv/.installed
	rm -rf $@ $@.partial
	v=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
		$(BIN)/pip install --quiet --no-deps --target $@.partial \
		jax-cuda12-plugin==$$v jax-cuda12-pjrt==$$v \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12
	mv $@.partial $@

# PyTorch brings the libraries of CUDA 13, so JAX must use those too.
benchmark: torch
	if command -v nvidia-smi > /dev/null; then $(BIN)/pip install --quiet --editable '.[cuda13]'; fi
	$(BIN)/python benchmarks/network.py $(FLAGS)

torch: .venv/.dev
	$(BIN)/pip install --quiet torch==2.13.0 einops einops-exts omegaconf resampy
	$(BIN)/pip install --quiet --no-deps audio-diffusion-pytorch==0.0.43 torchvggish

# Songs, sounds and instrumentals, on Debian.
packages:
	$(APT) update
	$(APT) install --yes --no-install-recommends $(PACKAGES)

corpus: .venv/.installed packages
	$(BIN)/pip install --quiet --editable '.[corpus]'
	$(BIN)/python data/corpus/songs.py data/sources/midi --songs=$(SONGS)
	$(BIN)/python data/corpus/records.py data/sources --recordings=$(RECORDINGS) --takes=$(TAKES)
	$(BIN)/python run.py --config=configs/bundled.py --mode=prepare --input $(SOURCES)

# Trains and bundles a model, and resumes if it is interrupted. FLAGS go to the training command.
model: corpus
	$(TRAIN_ENV) $(BIN)/python run.py --config=configs/bundled.py --mode=train $(FLAGS)
	$(BIN)/python data/corpus/bundle.py runs/bundled

# Renders one band's songs, trains the paper's three models on them in runs/, and puts those in the
# package. It resumes if it is interrupted. FLAGS go to each training command.
mini: data/mini/msdm.json
	set -e; for config in $(MINI_CONFIGS); do \
		$(TRAIN_ENV) $(BIN)/python run.py --config=$$config --mode=train $(FLAGS); done
	$(BIN)/python data/corpus/mini_bundle.py mini --songs=data/mini-audio

# The same for the three cascades, on more of that band's songs. It is meant for a GPU, so install
# JAX for CUDA into .venv first.
cascade: data/mini-varied/msdm.json
	set -e; for config in $(CASCADE_CONFIGS); do \
		$(CASCADE_ENV) $(BIN)/python run.py --config=$$config --mode=train $(FLAGS); done
	$(BIN)/python data/corpus/mini_bundle.py cascade

band-packages:
	dpkg --status $(MINI_PACKAGES) > /dev/null 2>&1 || $(MAKE) packages PACKAGES="$(MINI_PACKAGES)"

data/mini-varied/msdm.json: | .venv/.installed band-packages
	$(BIN)/python data/corpus/mini_band.py data/mini-varied-audio $(CASCADE_SONGS)
	$(BIN)/python run.py --config=cascade --mode=prepare --input=data/mini-varied-audio

data/mini/msdm.json: | .venv/.installed band-packages
	$(BIN)/python data/corpus/mini_band.py data/mini-audio --songs=$(MINI_SONGS)
	$(BIN)/python run.py --config=mini --mode=prepare --input=data/mini-audio

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: setup.py | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
