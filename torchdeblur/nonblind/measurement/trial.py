"""The part of each image on which settings are tried, and the trial of a volume's ground."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from ...core.cache import idle
from ...core.kernels import mass
from ...operators.field import KernelField, Kernels
from ...solvers.batch import ratio
from ...solvers.driver import Loop
from ..problem import Problem, blur_of
from .detector import noise_of
from .steps import Steps
from .tuning import TUNING

_DEEPEST = 48
"""Planes of the part."""


@torch.no_grad()
def brightest(
    whole: Observation, kernels: Kernels, boundary: str, ground: Tensor, room: Tensor
) -> tuple[Problem, tuple[Tensor, Tensor]]:
    """The part around the most light, with its share of the `ground` and of the `room` above it."""
    images = whole.images
    depth = [min(n, _DEEPEST) for n in images.shape[2:-2]]
    side = max(math.isqrt(TUNING.trial_pixels // math.prod(depth)), min(kernels.shape[-2:]))
    ground, room = ground.expand_as(images), room.expand_as(images)
    energy = whole.masked(images - ground).relu().square().sum(1, keepdim=True)
    parts, centres = [images, ground, room, *([] if whole.mask is None else [whole.mask])], []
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
    part, ground, room, *mask = parts
    blur = blur_of(kernels, part.shape[2:], boundary if part.shape == images.shape else "unknown")
    seen = replace(whole, images=part, mask=mask[0] if mask else None)
    return Problem(**seen.parts(), blur=blur, loop=Loop(TUNING.dehazing)), (ground, room)


@torch.no_grad()
def rise(problem: Problem, ground: Tensor, room: Tensor) -> Tensor:
    """The share of the `room` above a volume's `ground` by which that can rise.

    Haze hides the true ground, and spots dig rings into light that lies above the one they are
    given. So the haze of all that stands out after some steps is taken from the data, and what is
    left is the ground. That holds only in a sparse sample. One reading falls short, so a second
    starts from it.
    """
    first = _read(problem, ground, room)
    if idle(first):
        return first
    return first + (1 - first) * _read(problem, ground + first * room, (1 - first) * room)


def _read(problem: Problem, ground: Tensor, room: Tensor) -> Tensor:
    noise = noise_of(problem)
    steps = Steps(problem, ground, noise)
    blur, state = steps.blur, steps.start(steps.above)
    for index in range(problem.loop.iterations):
        state = steps(steps.above, state, index)
    deviation = noise.variance(ground + room).sqrt()
    high = (steps.image(state) - blur.start(ground + room + deviation)).relu()
    # The darkest parts tell most of the ground.
    weights = steps.trust * steps.darkness.square()
    share = ratio(mass(weights * (steps.above - blur(high))), mass(weights * room))
    filled = mass((blur.visible(high) > 2 * deviation).to(room)) / room[0, 0].numel()
    return share.clamp(0, 1) * (2 - 2 * filled / TUNING.crowded).clamp(0, 1)
