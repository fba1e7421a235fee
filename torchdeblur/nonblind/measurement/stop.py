"""How many steps the noise allows, from a trial on the brightest part of each image.

The error of the prediction says little of the fine detail, which the blur hides. So the residual e
is weighted by W = |H|² / (|H|² + α)², and but for a constant the error of the sharp image, in the
band that the blur passes, is eᵀ W e + 2 tr(W ∂p/∂f Σ) (Stein 1981; Xue and Blu 2015). A twin run on
data with a faint probe added gives the trace (Ramani et al. 2008).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from ...camera.photons import Transfer
from ...core.kernels import mass
from ...operators.field import KernelField, Kernels
from ...operators.fourier import filtered
from ...solvers.driver import Loop, iterate
from ..problem import Problem, blur_of
from ..risk import signs_like
from .steps import Light, Steps, gaussian_spectrum
from .tuning import TUNING

_PROBE = 0.1
"""Its size, in deviations of the noise."""
_DEEPEST = 48
"""Planes of the trial."""


class _Trial(NamedTuple):
    """The `best` number of steps so far, its `risk`, and the steps `left` to beat it."""

    best: Tensor
    risk: Tensor
    left: Tensor
    own: Light
    twin: Light


@torch.no_grad()
def best_steps(
    whole: Observation,
    ground: Tensor,
    kernels: Kernels,
    noise: Transfer,
    boundary: str,
    most: int,
    target: Sequence[float] | None,
) -> Tensor:
    """Up to `most`, for each image and channel, shaped to broadcast."""
    part, ground, kernel = brightest(whole, ground, kernels)
    shape = part.images.shape[2:]
    blur = blur_of(kernel, shape, boundary if shape == whole.images.shape[2:] else "unknown")
    problem = Problem(**part.parts(), blur=blur, loop=Loop(most, 0.5, check_every=4))
    steps, frame = Steps(problem, ground, noise), problem.convolution.frame
    power = problem.convolution.power() / mass(kernel).square()
    weights = power / (power + TUNING.band).square()
    if target:
        weights = weights * gaussian_spectrum(power.new_tensor([[target]]), frame.grid).square()

    def weighted(x: Tensor) -> Tensor:
        return frame.crop(filtered(frame.embed(x), weights, frame.grid))

    counted = steps.trust * (1 - steps.clipped)
    # For photons the identity holds with each pixel's own count as its variance (Hudson 1978).
    probe = noise.variance(problem.observed).sqrt() * signs_like(counted[:1]) * counted
    nudged, traced = steps.above + _PROBE * probe, weighted(probe) * counted
    # The noise is known only roughly, so a misfit counts as such from twice its level.
    chance = 2 * mass(probe * traced)

    def step(state: _Trial, index: int) -> _Trial:
        own, twin = steps(steps.above, state.own, index), steps(nudged, state.twin, index)
        residual, response = own.residual * counted, probe + (own.residual - twin.residual) / _PROBE
        trace = mass(response * traced)
        misfit = mass(residual * weighted(residual))
        risk = misfit + 2 * TUNING.caution * trace
        least = TUNING.progress * trace + TUNING.stalling * (misfit - chance).relu()
        least = least * (index + 1 - state.best)
        better = (risk < state.risk - least) & (state.left > 0)
        # Momentum makes the risk waver. A plane's steps are cheap, so it is given longer.
        left = (state.left - 1).masked_fill(better, (12 + index) // (3 if len(shape) == 3 else 1))
        best = state.best.masked_fill(better, index + 1)
        return _Trial(best, risk.where(better, state.risk), left, own, twin)

    one = torch.ones_like(mass(probe))
    first = _Trial(one, one * torch.inf, one, steps.start(steps.above), steps.start(nudged))
    state, _ = iterate(step, first, problem.loop, lambda _, state: state.left.flatten(1).amax(1))
    return state.best


def brightest(
    whole: Observation, ground: Tensor, kernels: Kernels
) -> tuple[Observation, Tensor, Tensor]:
    """The part around the most light, its ground, and its kernel."""
    images = whole.images
    depth = [min(n, _DEEPEST) for n in images.shape[2:-2]]
    side = max(math.isqrt(TUNING.trial_pixels // math.prod(depth)), min(kernels.shape[-2:]))
    ground = ground.expand_as(images)
    energy = whole.masked(images - ground).relu().square().sum(1, keepdim=True)
    parts, centres = [images, ground, *([] if whole.mask is None else [whole.mask])], []
    for axis, length in enumerate([*depth, side, side], start=2):
        length = min(length, images.shape[axis])
        profile = energy.movedim(axis, 2).flatten(3).sum(3)
        # A tapered window, so that the light lies in the middle.
        window = torch.hann_window(length + 2, False, device=images.device)[1:-1].to(profile)
        places = F.conv1d(profile, window[None, None]).argmax(2)
        places = places + torch.arange(length, device=images.device)
        index = places.view(len(images), *[-1 if n == axis else 1 for n in range(1, images.ndim)])
        energy, *parts = (x.take_along_dim(index, axis) for x in (energy, *parts))
        centres.append(places[:, length // 2, None].to(images))
    if isinstance(kernels, KernelField):
        kernels = replace(kernels, kernels=kernels.kernels.expand(len(images), -1, -1, -1, -1))
        kernels = kernels.at(*centres)[:, 0]
    images, ground, *mask = parts
    return replace(whole, images=images, mask=mask[0] if mask else None), ground, kernels
