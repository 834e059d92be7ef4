"""Shared fixtures. Everything that the tests read, they make or find in tests/fixtures."""

import importlib.metadata
import os
import shutil
import tempfile

import hypothesis
import pytest

pytest_plugins = ["servers"]

# One compilation cache for this run and the commands it starts, apart from the user's own.
if OWN_CACHE := "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="msdm-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.environ["XDG_CACHE_HOME"] + "/xla")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
# Numba's is one for each worker, since it can crash on a cache that two wrote at once.
os.environ["NUMBA_CACHE_DIR"] = f"{os.environ['XDG_CACHE_HOME']}/numba-{os.getpid()}"
# The tests use a GPU where there is one, in full precision, and share it among their processes.
os.environ.setdefault("JAX_PLATFORMS", "" if shutil.which("nvidia-smi") else "cpu")
os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
if os.environ["JAX_PLATFORMS"] != "cpu":
    os.environ["JAX_DEFAULT_MATMUL_PRECISION"] = "float32"
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Compiling is most of the tests' time, and these settings shorten it.
os.environ["NUMBA_OPT"] = "0"
os.environ["XLA_FLAGS"] = "--xla_gpu_deterministic_ops=true"
if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it lacks.
    os.environ["XLA_FLAGS"] += (
        " --xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        " --xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
    )

hypothesis.settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(os.environ["XDG_CACHE_HOME"], ignore_errors=True)


@pytest.fixture
def msdm(capfd, tmp_path, monkeypatch):
    """Run a command in this process, from a scratch folder. Returns what it printed."""
    from helpers import complaints

    from msdm_jax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*flags, fails=None, warns=None):
        capfd.readouterr()
        status = main([str(flag) for flag in flags])
        out, err = capfd.readouterr()
        lines, expected = complaints(err), warns if fails is None else fails
        assert (status != 0) == (fails is not None), err
        assert len(lines) == (expected is not None), err
        assert all(expected in line for line in lines), err
        return out + err

    return run


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Whatever is traced meanwhile takes an accelerator's branches, even on a CPU."""
    import jax

    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    monkeypatch.setattr("msdm_jax.devices.parallel.platform", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(params=["own", "accelerator's"])
def branches(request):
    if request.param != "own":
        request.getfixturevalue("as_on_a_gpu")


@pytest.fixture(scope="module")
def quick_compiles():
    """For models so small that optimising their programs takes longer than running them."""
    import jax

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        jax.config.update("jax_disable_most_optimizations", True)
        yield
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def model():
    """The bundled model, for the four stems of the example song."""
    import msdm_jax

    return msdm_jax.load(stems="band")


@pytest.fixture(scope="session")
def song():
    """The example's stems at 22,050 Hz."""
    import msdm_jax

    return msdm_jax.example()[0]
