"""The total light. Fitting noise with light that cannot be negative would add a little."""

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...core.kernels import mass
from ...solvers.batch import ratio
from .detector import noise_of
from .tuning import TUNING

_NEWTON_STEPS = 8


def conserving(whole: Observation, image: Tensor, ground: Tensor, kernel: Tensor) -> Tensor:
    """The nearest image that has the data's sum and no negative light.

    That is the image less a level, and clipped (Michelot 1986). The level has a limit, since a
    larger difference is light that did cross the frame.
    """
    noise, gain = noise_of(whole), mass(kernel)
    gain = gain if kernel.shape[1] == image.shape[1] else gain.mean(1, keepdim=True)
    least, trust = noise.dark.minimum(ground), whole.masked(1 - whole.saturated())
    limit = chance = TUNING.leeway[0] * noise.variance(_mean(ground)).sqrt()
    if image.ndim == 5:
        # A thick sample's haze may come from beyond the frame, and the steps draw too much inside.
        limit = limit + TUNING.leeway[1] * _thickness(image) * _mean(whole.images - least).relu()
    wanted, level = mass(whole.images * trust) / gain, torch.zeros_like(limit)
    for _ in range(_NEWTON_STEPS):
        lowered = image - level
        excess = mass(lowered.maximum(least) * trust) - wanted
        level = (level + ratio(excess, mass(trust * (lowered > least)))).clamp(-chance, limit)
    return (image - level).maximum(least)


def _thickness(volume: Tensor) -> Tensor:
    """From zero to one, how much there is to see in the end planes, beside the others."""
    contrast = (volume - volume.mean((3, 4), keepdim=True)).abs().mean((3, 4), keepdim=True)
    ends = contrast[:, :, :1] + contrast[:, :, -1:]
    return ratio(ends, _mean(contrast)).clamp_max(1).square()


def _mean(x: Tensor) -> Tensor:
    return mass(x) / x[0, 0].numel()
