"""From a problem to the sharp image: data steps and the network, in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...operators.blur import Blur
from ...operators.field import KernelField, Kernels, changed
from ...solvers.batch import readable
from ...solvers.driver import Loop, Report, iterate, mapped
from ..auto.energy import minimise, weight_for
from ..problem import Problem, blur_of
from .data_step import DataStep, compressed, expanded
from .unet import STEPS, STRIDE, Network

Restored = tuple[Tensor, Report]
ModuleT = TypeVar("ModuleT", bound=nn.Module)


class Progress(NamedTuple):
    """The `estimate` on the FFT's grid, and the network's `memory`."""

    estimate: Tensor
    memory: Tensor


def restored(problem: Problem, network: Network, warming: int) -> Restored:
    """The sharp image, for a problem whose camera is known in full."""
    if problem.images.shape[1] not in (1, 3):
        return _channel_by_channel(problem, network, warming)
    pitches = problem.camera.oversampling.detach()
    if not readable(pitches):
        return _unrolled(problem, network, warming)
    results = None
    for pitch in pitches.unique().tolist():
        own = (
            _unrolled(problem, network, warming)
            if pitch == 1
            else _on_a_copy(problem, network, warming, pitch)
        )
        results = own if results is None else chosen(pitches == pitch, own, results)
    assert results is not None
    return results


def chosen(condition: Tensor, one: Restored, other: Restored) -> Restored:
    """For each image, `one` where the condition holds, and else the `other`."""
    return mapped(lambda a, b: a.where(condition.view(-1, *[1] * (a.ndim - 1)), b), one, other)


def stepping(data: DataStep, network: Network) -> Callable[[Progress, int], Progress]:
    """One data step and one pass of the network."""
    frame, context = data.frame, network.context(data)

    def step(state: Progress, index: int) -> Progress:
        index = min(index, STEPS - 1)
        corrections = data(state.estimate, context.schedule[:, index, 1:])
        estimate, memory = network(*state, corrections, context, index)
        estimate = data.limited(estimate)
        return Progress(frame.fill(frame.crop(estimate)) if frame.extended else estimate, memory)

    return step


def start_of(problem: Problem, data: DataStep, warming: int) -> Progress:
    """So many iterations of total variation. They gather each lamp's light, as no filter can."""
    image, _ = minimise(replace(problem, loop=Loop(warming)), weight_for(problem), data.exposure)
    blur = problem.convolution
    estimate = compressed(image if blur.unknown else blur.frame.fill(image))
    return Progress(estimate, torch.zeros_like(problem.unit))


def _unrolled(problem: Problem, network: Network, warming: int) -> Restored:
    blur, data = problem.convolution, DataStep(problem)
    step = stepping(data, _cast(network, problem.images))

    def view(estimate: Tensor) -> Tensor:
        return expanded(estimate if blur.unknown else blur.frame.crop(estimate))

    state, report = iterate(step, start_of(problem, data, warming), problem.watching(view))
    return view(state.estimate), report


def _cast(module: ModuleT, like: Tensor) -> ModuleT:
    """A view of a module in a tensor's precision and on its device. Gradients reach the module."""
    first = next(module.parameters())
    if (first.dtype, first.device) == (like.dtype, like.device):
        return module
    view = object.__new__(type(module))
    parameters = {k: p if p is None else p.to(like) for k, p in module._parameters.items()}
    children = {k: _cast(child, like) for k, child in module.named_children()}
    vars(view).update(vars(module), _parameters=parameters, _modules=children)
    return view


def _kernels(problem: Problem) -> Kernels:
    blur = problem.convolution
    if not isinstance(blur, Blur):
        return blur.field
    return blur.kernel[(None,) * (4 - blur.kernel.ndim)]


def _channel_by_channel(problem: Problem, network: Network, warming: int) -> Restored:
    """Channels that are no red, green and blue count as grey images."""
    (batch, channels, *shape), kernels = problem.images.shape, _kernels(problem)
    rows = torch.arange(batch * channels, device=problem.images.device) // channels

    def apart(x: Tensor) -> Tensor:
        return x.expand(batch, channels, -1, -1).flatten(0, 1)[:, None]

    def together(x: Tensor) -> Tensor:
        return x.view(batch, channels, *x.shape[2:])

    kernels = apart(kernels) if isinstance(kernels, Tensor) else kernels[rows % len(kernels)]
    grey = replace(
        problem.rows(rows),
        images=apart(problem.images),
        mask=None if problem.mask is None else apart(problem.mask),
        blur=blur_of(kernels, shape, problem.convolution.frame.boundary),
        loop=problem.watching(together),
    )
    image, report = restored(grey, network, warming)
    return together(image), mapped(lambda x: x.view(batch, -1).amax(1), report)


def _on_a_copy(problem: Problem, network: Network, warming: int, pitch: float) -> Restored:
    """The network knows detail of a pixel's size, so it works on a copy that just holds it."""
    blur, shape, kernels = problem.convolution, problem.images.shape[2:], _kernels(problem)
    small = [max(round(n / pitch), min(n, STRIDE)) for n in shape]
    factors = [n / m for n, m in zip(shape, small, strict=True)]

    def reduced(x: Tensor) -> Tensor:
        return F.interpolate(x, small, mode="bicubic", antialias=True)

    def enlarged(x: Tensor) -> Tensor:
        return blur.start(F.interpolate(reduced_blur.visible(x), shape, mode="bicubic"))

    kernels = changed(kernels, lambda k: _shrunk(k, factors))
    if isinstance(kernels, KernelField):
        cell, corner = (
            tuple(n / f for n, f in zip(pair, factors, strict=True))
            for pair in (kernels.cell, kernels.corner)
        )
        kernels = KernelField(kernels.kernels, cell, corner)
    reduced_blur = blur_of(kernels, small, blur.frame.boundary)
    smaller = replace(
        problem.stating(noise=problem.camera.noise / pitch),
        images=reduced(problem.images),
        mask=None if problem.mask is None else F.interpolate(problem.mask, small, mode="area"),
        blur=reduced_blur,
        loop=problem.watching(enlarged),
    )
    image, report = _unrolled(smaller, network, warming)
    return enlarged(image), report


def _shrunk(kernels: Tensor, factors: list[float]) -> Tensor:
    """About the same centre, by Keys's cubic, which thickens a path less than averaging does."""

    def weights(size: int, factor: float) -> Tensor:
        half = int(size // 2 / factor) + 2
        taps, places = (
            torch.arange(first, last, device=kernels.device).to(kernels)
            for first, last in ((-(size // 2), size - size // 2), (-half, half + 1))
        )
        x = (places[:, None] - taps / factor).abs().clamp_max(2)
        return torch.where(x < 1, (1.5 * x - 2.5) * x * x + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)

    down, across = map(weights, kernels.shape[2:], factors)
    return down @ kernels @ across.T
