"""From a problem to the sharp image: data steps and the network, in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...camera.patches import measurable_pitches
from ...camera.saturation import saturated
from ...core.branches import either, unanimous, where
from ...core.casting import cast_like
from ...operators.blur import Blur
from ...operators.field import Kernels
from ...operators.general import General
from ...solvers.batch import mean, readable
from ...solvers.driver import Loop, Report, iterate, mapped
from ..exposure.energy import minimise, weight_for
from ..problem import Problem, blur_of
from .any_operator import OperatorStep
from .bands import Bands
from .copies import Copy
from .data_step import DataStep, compressed, expanded
from .unet import STEPS, Network

Restored = tuple[Tensor, Report]


_BLENDED_NOISE = 0.007
"""The noise at which the start's share in the result is halved."""
_GENERAL_START = 8
"""Iterations of total variation under a general operator, which may leave holes to fill."""
_PASSES = 1, 1, 2, 2
"""Those of each step under such an operator, where missing samples take longer to settle."""
_COLOURED_LAMPS = 0.006
"""The share of pixels that must clip in only some colours. Less is slower, and gains little."""


class Start(NamedTuple):
    """The `iterations` of total variation before the network, and their `share` in the result.

    They work on the brightness alone if the colours share a kernel. That does not show where only
    some colours clip, so a picture with many such pixels takes `lit` iterations in colour instead.

    With little noise, what is wrong is mostly the model of a real camera. The two priors go wrong
    differently on that, so a blend is nearer the truth than either. The share falls with the noise.
    """

    iterations: int
    lit: int = 0
    share: float = 0.0


class Progress(NamedTuple):
    """The `estimate` on the FFT's grid, and the network's `memory`."""

    estimate: Tensor
    memory: Bands


def restored(problem: Problem, network: Network, start: Start) -> Restored:
    """The sharp image, for a problem whose camera is known in full."""
    if isinstance(problem.blur, General):
        return _under_an_operator(problem, problem.blur, network)
    if problem.images.shape[1] not in (1, 3):
        return _channel_by_channel(problem, network, start)
    pitches = problem.camera.oversampling.detach()
    if readable(pitches):
        options = sorted(set(pitches.flatten().tolist()))
    else:
        options = measurable_pitches(problem.images.shape[2:])
    results = None
    for pitch in options:
        own = (
            _unrolled(problem, network, start)
            if pitch == 1
            else _on_a_copy(problem, network, start, pitch)
        )
        results = own if results is None else either((pitches == pitch).flatten(), own, results)
    assert results is not None
    return results


def stepping(
    data: DataStep | OperatorStep, network: Network
) -> Callable[[Progress, int], Progress]:
    """One data step and one pass of the network."""
    context = network.context(data)

    def step(state: Progress, index: int) -> Progress:
        index = min(index, STEPS - 1)
        corrections = data(state.estimate, context.schedule[:, index, 1:])
        estimate, memory = network(*state, corrections, context, index)
        return Progress(data.limited(estimate), memory)

    return step


def start_of(problem: Problem, data: DataStep, start: Start) -> Progress:
    """Total variation gathers each lamp's light, as no filter can."""
    blur, kernels = problem.convolution, _kernels(problem)

    def minimised(own: Problem, iterations: int) -> Tensor:
        image, _ = minimise(replace(own, loop=Loop(iterations)), weight_for(own))
        return compressed(image if blur.unknown else blur.frame.fill(image))

    def in_grey() -> Tensor:
        if isinstance(kernels, Tensor) and kernels.shape[1] > 1:
            return minimised(problem, start.iterations)
        grey = minimised(_brightness(problem), start.iterations)
        return data.picture + (grey - data.picture.mean(1, keepdim=True))

    coloured = bool(start.lit) and data.lit is not False and unanimous(_clips_in_colour(problem))
    estimate = where(coloured, lambda: minimised(problem, start.lit), in_grey)
    return Progress(estimate, (torch.zeros_like(problem.unit),))


def _clips_in_colour(problem: Problem) -> Tensor:
    """By the sample of the whole picture, so that its tiles agree, `(B,)`."""
    clipped = saturated(problem.measured.sample, problem.measured.white, problem.camera.clipping)
    return mean(clipped.amax(1) - clipped.amin(1)).flatten() > _COLOURED_LAMPS


def _unrolled(problem: Problem, network: Network, start: Start) -> Restored:
    blur, data = problem.convolution, DataStep(problem)
    step = stepping(data, cast_like(network, problem.images))

    first = start_of(problem, data, start)
    share = start.share / (1 + (data.noise / _BLENDED_NOISE).square())

    def view(estimate: Tensor) -> Tensor:
        if start.share:
            estimate = estimate.addcmul(share, (first.estimate - estimate).mean(1, keepdim=True))
        return expanded(estimate if blur.unknown else blur.frame.crop(estimate))

    state, report = iterate(step, first, problem.watching(view))
    return view(state.estimate), report


def _under_an_operator(problem: Problem, blur: General, network: Network) -> Restored:
    if blur.like.shape[1] not in (1, 3):
        raise ValueError("under an operator the learned prior takes one channel or three")
    once = stepping(OperatorStep(problem, blur), cast_like(network, problem.images))

    def step(state: Progress, index: int) -> Progress:
        return reduce(once, [index] * (_PASSES[index] if index < STEPS else 1), state)

    image, _ = minimise(replace(problem, loop=Loop(_GENERAL_START)), weight_for(problem))
    first = Progress(compressed(image), (torch.zeros_like(problem.unit),))
    state, report = iterate(step, first, problem.watching(expanded))
    return expanded(state.estimate), report


def _kernels(problem: Problem) -> Kernels:
    blur = problem.convolution
    if not isinstance(blur, Blur):
        return blur.field
    return blur.kernel[(None,) * (4 - blur.kernel.ndim)]


def _brightness(problem: Problem) -> Problem:
    mask, measured, channels = problem.mask, problem.measured, problem.images.shape[1]
    return replace(
        problem,
        images=problem.grey(),
        mask=None if mask is None else mask.amin(1, keepdim=True),
        measured=measured._replace(band_noise=measured.band_noise / channels**0.5),
    )


def _channel_by_channel(problem: Problem, network: Network, start: Start) -> Restored:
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
    image, report = restored(grey, network, start)
    return together(image), mapped(lambda x: x.view(batch, -1).amax(1), report)


def _on_a_copy(problem: Problem, network: Network, start: Start, pitch: float) -> Restored:
    """On one that just holds the picture's detail."""
    blur, copy = problem.convolution, Copy(problem.images.shape[2:], pitch)
    reduced = blur_of(copy.kernels(_kernels(problem)), copy.shape, blur.frame.boundary)

    def enlarged(x: Tensor) -> Tensor:
        return blur.start(copy.enlarged(reduced.visible(x)))

    smaller = replace(copy.of(problem), blur=reduced, loop=problem.watching(enlarged))
    image, report = _unrolled(smaller, network, start)
    return enlarged(image), report
