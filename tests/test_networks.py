"""The wave U-Net's layers against plain references, and the loss that trains a denoiser."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import gaussian_denoiser

from msdm_jax.config import load_config
from msdm_jax.diffusion.observation import Kind
from msdm_jax.diffusion.preconditioning import precondition
from msdm_jax.families.weights import weight_shapes
from msdm_jax.networks import convolution
from msdm_jax.networks.bilinear import with_gradient
from msdm_jax.networks.layers import GroupNorm
from msdm_jax.networks.staging import stage
from msdm_jax.networks.stft import istft, stft
from msdm_jax.songs.loss import Objective
from msdm_jax.songs.networks.neighbours import NeighbourConv

pytestmark = pytest.mark.usefixtures("quick_compiles")

RNG = np.random.default_rng(0)


def assert_all_near(results, references, tolerance):
    """Checks each result's error, relative to the norm of its reference."""
    for result, reference in zip(results, references, strict=True):
        assert np.linalg.norm(result - reference) < tolerance * np.linalg.norm(reference)


@pytest.mark.parametrize(("config", "count"), [("msdm", 405_497_700), ("isdm:bass", 405_491_100)])
def test_the_papers_parameter_counts(config, count):
    shapes = weight_shapes(load_config(config))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == count


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 1e-5), (jnp.bfloat16, 0.03)])
@pytest.mark.parametrize(
    ("length", "width", "taps", "stride"),
    [
        (1024, 64, 3, 1),
        (2048, 64, 5, 2),
        (30, 64, 7, 3),
        (32, 64, 3, 1),
        (32, 64, 1, 1),
        (32, 4, 3, 1),
        (32, 4, 1, 1),
        (32, 2, 3, 1),
        (256, 64, 9, 4),
        (32, 4, 5, 1),
        (33, 4, 3, 1),
    ],
)
def test_every_form_of_convolution_and_its_gradient_is_the_plain_sum(
    branches, dtype, tolerance, length, width, taps, stride
):
    x = RNG.normal(size=(length, width))
    kernel = RNG.normal(size=(taps, width, 2 if width == 2 else 16))
    padded = np.pad(x, ((taps // 2, taps // 2), (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, taps, 0)[::stride]
    expected = np.einsum("tik,kio->to", windows, kernel)

    scattered = np.zeros((length + taps, width))
    for tap in range(taps):
        scattered[tap : tap + length : stride] += expected @ kernel[tap].T

    @jax.jit
    def run(x, kernel):
        y, backward = jax.vjp(lambda x, k: convolution.convolve(x, k, stride, dtype), x, kernel)
        return y, *backward(expected.astype("f"))

    x_gradient = scattered[taps // 2 :][:length]
    kernel_gradient = np.einsum("tik,to->kio", windows, expected)
    assert_all_near(run(x, kernel), [expected, x_gradient, kernel_gradient], tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 1e-5), (jnp.bfloat16, 0.03)])
@pytest.mark.parametrize(("length", "factor"), [(1024, 4), (17, 3)])
def test_upsampling_a_batch_and_its_gradient_scatter_each_input_through_the_kernel(
    branches, dtype, tolerance, length, factor
):
    def plain(x, kernel):
        times = factor * np.arange(length)[:, None] + np.arange(2 * factor)
        y = jnp.zeros(((length + 1) * factor, 16)).at[times].add((x @ kernel).swapaxes(0, 1))
        return y[(factor + 1) // 2 :][: length * factor]

    def ours(x, kernel):
        return convolution.upsample(x, kernel, factor, dtype)

    @partial(jax.jit, static_argnums=0)
    def run(upsample, x, kernel):
        y, backward = jax.vjp(jax.vmap(upsample, (0, None)), x, kernel)
        return y, *backward(y)

    x = RNG.normal(size=(2, length, 64))
    kernel = RNG.normal(size=(2 * factor, 64, 16))
    assert_all_near(run(ours, x, kernel), run(plain, x, kernel), tolerance)


@pytest.mark.parametrize(("rows", "outputs"), [(1, 32), (3, 32), (20, 4)])
def test_a_thin_product_with_rounded_weights_and_its_gradient_are_the_plain_ones(rows, outputs):
    x = RNG.normal(size=(rows, 64)).astype("f")
    w = jnp.asarray(RNG.normal(size=(64, outputs)), jnp.bfloat16)
    y, backward = jax.vjp(lambda x: convolution.matmul(x, w, jnp.bfloat16), x)
    exact = np.asarray(w, np.float64)
    assert_all_near([y, *backward(y)], [x @ exact, x @ exact @ exact.T], 0.01)


def test_only_the_stage_itself_is_kept_from_being_fused():
    program = jax.jit(partial(stage, lambda x: jax.nn.silu(x) + 1)).lower(jnp.ones(4)).as_text()
    assert program.count('inlineable = "false"') == 1


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (1, 0)])
def test_a_hand_written_gradient_composes_with_every_transformation(axes):
    x, w = (jnp.array(RNG.normal(size=(3, 3) if axis is None else (3, 3, 3))) for axis in axes)

    @partial(jax.jit, static_argnums=0)
    def run(product):
        def f(x, w):
            return jnp.sin(jax.vmap(product, axes)(x, w)).sum()

        def slope(x, w):
            return jax.jvp(f, (x, w), (x**2, w**2))[1]

        return jax.jvp(slope, (x, w), (x, w)), jax.grad(slope, (0, 1))(x, w), jax.hessian(f)(x, w)

    ours = with_gradient(jnp.dot, lambda x, w, g: (g @ w.T, (x.mT @ g).sum(axis=0)))
    results = jax.tree.leaves(run(ours))
    references = jax.tree.leaves(run(jnp.dot))
    for result, expected in zip(results, references, strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("dilation", "axis"), [(1, 0), (4, 0), (1, 1)])
def test_a_convolution_of_neighbours_and_its_gradient_are_the_plain_sum(branches, dilation, axis):
    x = RNG.normal(size=(11, 7, 8))
    kernel = RNG.normal(size=(3, 8, 8))
    padded = np.pad(x.swapaxes(0, axis), ((dilation, dilation), (0, 0), (0, 0)))
    shifted = [padded[tap * dilation :][: x.shape[axis]].swapaxes(0, axis) for tap in range(3)]
    expected = np.einsum("kfbi,kio->fbo", shifted, kernel)
    kernel_gradient = np.einsum("kfbi,fbo->kio", shifted, expected)

    def convolve(kernel):
        layer = NeighbourConv(dilation, axis, jnp.float32)
        return layer.apply({"params": {"kernel": kernel.reshape(24, 8)}}, jnp.asarray(x))

    gradient = jax.grad(lambda kernel: (convolve(kernel) ** 2).sum() / 2)
    results = jax.jit(lambda kernel: (convolve(kernel), gradient(kernel)))(kernel)
    assert_all_near(results, [expected, kernel_gradient], 1e-5)


def test_scratch_memory_does_not_grow_with_the_number_of_convolutions():
    def chain(x, kernels):
        for kernel in kernels:
            x = convolution.convolve(x, kernel, 1, jnp.float32)
        return x

    def scratch(depth):
        x = jnp.zeros((1024, 512))
        kernels = [jnp.zeros((3, 512, 512))] * depth
        compiled = jax.jit(chain).lower(x, kernels).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(8) < 1.5 * scratch(3)


@pytest.mark.parametrize(("channels", "mean"), [(2, 1000), (64, 3)])
def test_group_norm_removes_a_large_mean(channels, mean):
    x = RNG.normal(mean, 1, (256, channels)).astype("f")
    normalized, _ = GroupNorm(2).init_with_output(jax.random.key(0), x)
    groups = np.asarray(normalized).reshape(256, 2, -1)
    np.testing.assert_allclose(groups.mean(axis=(0, 2)), 0, atol=1e-3)
    np.testing.assert_allclose(groups.std(axis=(0, 2)), 1, atol=1e-4)


def test_group_norm_and_its_gradient_are_the_textbooks():
    def textbook(x, offset, gain, shift):
        groups = (x + offset).reshape(len(x), 2, -1)
        normal = jax.nn.standardize(groups, axis=(0, 2), epsilon=1e-5)
        return gain * normal.reshape(x.shape) + shift

    def run(norm, *arguments):
        y, backward = jax.vjp(norm, *arguments)
        return y, *backward(jnp.sin(3 * y))

    for channels in (6, 64):
        arguments = RNG.normal(1, 2, (700, channels)), *RNG.normal(size=(3, channels))
        ours = partial(GroupNorm(2).apply, GroupNorm(2).init(jax.random.key(0), *arguments))
        results = jax.jit(partial(run, ours))(*arguments)
        references = jax.jit(partial(run, textbook))(*arguments)
        assert_all_near(results, references, 1e-4)


@pytest.mark.parametrize("length", [1, 100_001])
def test_the_stft_inverts_and_keeps_white_noise_at_its_level(length):
    x = RNG.normal(size=(2, length)).astype("f")
    spectrum = jax.jit(stft, static_argnums=(1, 2))(x, 64, 32)
    restored = jax.jit(istft, static_argnums=(1, 2))(spectrum, 32, length)
    np.testing.assert_allclose(restored, x, atol=1e-5)
    if length > 1:
        np.testing.assert_allclose(np.mean(np.abs(spectrum) ** 2, axis=(0, 1)), 1, atol=0.08)


def test_an_aware_denoiser_keeps_what_was_observed():
    kind = Kind(np.array([False, True, False]), np.True_)
    x = RNG.normal(0, 0.1, (3, 8))
    denoised = precondition(lambda inputs, *_: inputs[:3] ** 2, x, jnp.float32(0.5), kind, 0.2)
    np.testing.assert_allclose([denoised[1], denoised.sum(0)], [x[1], x.sum(0)], atol=1e-6)
    assert np.abs(denoised - x).max() > 0.01


def test_the_edm_loss_of_an_exact_denoiser_is_one():
    """For data of deviation sigma_data, the EDM weight is the inverse of the least error."""
    objective = Objective("edm", -3.0, 1.0, 0.5, 0.2, False)
    clean = RNG.normal(0, 0.2, (2, 20_000))
    denoise = gaussian_denoiser(0.04 * np.eye(2))
    keys = jax.random.split(jax.random.key(0), 6)
    losses = jax.jit(jax.vmap(lambda key: objective(key, denoise, clean, False)))(keys)
    np.testing.assert_allclose(losses, 1, atol=0.03)


def test_aware_training_meets_every_observation_and_hides_only_the_rest():
    objective = Objective("log", -2.0, 1.0, 0.5, 0.2, True)
    clean = RNG.normal(0, 0.1, (4, 4))

    def denoiser_inputs(key, remixed):
        calls = []

        def record(*arguments):
            calls.append(arguments)
            return arguments[0]

        objective(key, record, clean, remixed)
        return calls[0]

    keys = jax.random.split(jax.random.key(0), 4000)
    remixed = np.arange(4000) < 500
    inputs = jax.jit(jax.vmap(denoiser_inputs))(keys, remixed)
    x, sigma, (given, summed) = jax.tree.map(np.asarray, inputs)
    assert len({(*g, s) for g, s in zip(given, summed, strict=True)}) == 15 + 11
    assert np.abs((x - clean) * given[..., None]).max() < 1e-7
    assert np.abs((x - clean).sum(axis=1)[summed]).max() < 1e-5
    assert summed[remixed].all()
    assert (sigma[remixed] > 1000).all()
