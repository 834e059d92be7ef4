"""The cases in PyTorch, with the authors' network from audio-diffusion-pytorch 0.0.43."""

import functools
import math
from collections.abc import Callable
from typing import Any

import einops
import numpy as np
import torch
from audio_diffusion_pytorch import AudioDiffusionModel
from torch.utils.flop_counter import FlopCounterMode

from timing import cases
from timing.cases import FORMS, SIGMA, Case, Job, Setup

Denoise = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]

_PRODUCTS = torch.nn.Conv1d, torch.nn.ConvTranspose1d, torch.nn.Linear


@functools.cache
def network(setup: Setup) -> Any:
    """The seed gives every process the same weights."""
    torch.manual_seed(0)
    return AudioDiffusionModel(**setup.network)


def save(setup: Setup) -> float:
    """Writes the weights for our side. Returns the operations of one evaluation of one chunk."""
    model = network(setup)
    content = {"state_dict": model.unet.state_dict(), "hyper_parameters": setup.network}
    torch.save(content, setup.folder / "theirs.ckpt")
    x, sigmas = torch.ones(1, 4, setup.length, device="meta"), torch.ones(1, device="meta")
    with FlopCounterMode(display=False) as counter:
        model.to("meta").diffusion.denoise_fn(x, sigmas=sigmas)
    return counter.get_total_flops()


def job(case: Case, setup: Setup) -> Job:
    form, model, on_card = FORMS[case.form], network(setup), setup.device == "cuda"
    if form.compiles and case.task != "train":  # Otherwise autocast rounds them in every call.
        for layer in (layer for layer in model.modules() if isinstance(layer, _PRODUCTS)):
            layer.to(torch.bfloat16)
    model.to(setup.device)
    torch.backends.cudnn.benchmark = form.compiles

    def denoise(x: torch.Tensor, sigmas: torch.Tensor) -> torch.Tensor:
        rounded = form.precision == "bfloat16"
        with torch.autocast(setup.device, torch.bfloat16, rounded, cache_enabled=False):
            return model.diffusion.denoise_fn(x, sigmas=sigmas)

    def fastest(function: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
        return _Graph(function) if form.compiles and on_card else function

    # einops notes each type of array on first meeting it, which would cause a second compilation.
    for array in (torch.ones(1), torch.nn.Parameter(torch.ones(1))):
        einops.rearrange(array, "a -> a")
    forward = torch.compile(denoise, dynamic=False) if form.compiles else denoise
    x = torch.from_numpy(cases.stems(case, setup)).to(setup.device)
    sigmas = torch.full((case.batch,), SIGMA, device=setup.device)
    peak = torch.cuda.max_memory_allocated
    if case.task == "train":
        step = fastest(_step(model, forward, fused=form.compiles, on_card=on_card))
        return Job(lambda: step(x, sigmas), lambda out: out.cpu().numpy().copy(), peak)
    evaluate = fastest(torch.no_grad()(forward))
    if case.task == "evaluate":
        return Job(lambda: evaluate(x, sigmas), lambda out: out[:, :, ::64].cpu().numpy(), peak)
    return Job(
        lambda: _separate(evaluate, case, setup),
        lambda stems: stems.std(axis=1),
        peak,
        lambda: [evaluate(x, sigmas).cpu() for _ in range(cases.WARM_CALLS if on_card else 1)],
    )


def _step(model: Any, denoise: Denoise, fused: bool, on_card: bool) -> Denoise:
    """Does the work of our step: the gradient, its norm, Adam, and the weights' moving average."""
    weights = list(model.parameters())
    average = [weight.detach().clone() for weight in weights]
    options: dict[str, Any] = dict(fused=True, capturable=on_card) if fused else {}
    optimizer = torch.optim.Adam(weights, 1e-4, betas=(0.9, 0.99), **options)

    def step(x: torch.Tensor, sigmas: torch.Tensor) -> torch.Tensor:
        optimizer.zero_grad(set_to_none=True)
        loss = cases.LOSS_WEIGHT * (denoise(x + x.flip(-1), sigmas) - x).square().mean()
        loss.backward()
        with torch.no_grad():
            norm = torch.nn.utils.get_total_norm([w.grad for w in weights if w.grad is not None])
            optimizer.step()
            torch._foreach_lerp_(average, weights, 1e-4)
            return torch.stack([loss, norm])

    return step


def _separate(denoise: Denoise, case: Case, setup: Setup) -> np.ndarray:
    """The paper's Dirac sampler with its correction, on all of the song's chunks at once."""
    padded = np.pad(cases.song(setup), (0, case.batch * setup.length - setup.song))
    mixture = torch.from_numpy(padded).to(setup.device).reshape(case.batch, -1)
    levels = [*cases.LEVELS[-setup.steps :].tolist(), 0.0]
    x = levels[0] * torch.randn(case.batch, 4, setup.length, device=setup.device)
    for level in range(setup.steps):
        sigma, lower, raised = levels[level], levels[level + 1], levels[level] * (1 + cases.CHURN)
        for corrects in (True, False):
            x.add_(torch.randn_like(x), alpha=math.sqrt(raised**2 - sigma**2))
            x[:, 0] = mixture - x[:, 1:].sum(1)
            slope = (x - denoise(x, x.new_full((case.batch,), raised))) / raised
            x.add_(slope - slope[:, :1], alpha=lower - raised)
            if corrects:
                x.add_(torch.randn_like(x), alpha=math.sqrt(sigma**2 - lower**2))
    x[:, 0] = mixture - x[:, 1:].sum(1)
    return x.transpose(0, 1).reshape(4, -1)[:, : setup.song].cpu().numpy()


class _Graph:
    """Replays a function as one CUDA graph, after the calls on a side stream that this requires."""

    def __init__(self, function: Callable[..., torch.Tensor]) -> None:
        self._function, self._calls = function, 0
        self._stream, self._graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()

    def __call__(self, *inputs: torch.Tensor) -> torch.Tensor:
        self._calls += 1
        if self._calls < cases.WARM_CALLS:
            torch.cuda.synchronize()
            with torch.cuda.stream(self._stream):
                output = self._function(*inputs)
            torch.cuda.synchronize()
            return output
        if self._calls == cases.WARM_CALLS:  # Capturing records the work, and does none of it.
            self._inputs = [value.clone() for value in inputs]
            with torch.cuda.graph(self._graph, stream=self._stream):
                self._output = self._function(*self._inputs)
        for kept, value in zip(self._inputs, inputs, strict=True):
            kept.copy_(value)
        self._graph.replay()
        return self._output
