"""The total light. Fitting noise with light that cannot be negative would add a little."""

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...camera.photons import Transfer
from ...core.kernels import mass
from ...solvers.batch import ratio
from .detector import noise_of
from .steps import Steps
from .tuning import TUNING

_NEWTON_STEPS = 8


def unbiased(steps: Steps, image: Tensor, noise: Transfer) -> Tensor:
    """The nearest image whose blur has the data's sum. It may reach beyond the frame."""
    trust = steps.trust * (1 - steps.clipped)
    weights = steps.blur.adjoint(trust)
    wanted = mass(image * weights) + steps.summed(
        (steps.above - steps.blur(image - steps.ground)) * trust
    )
    limit = TUNING.bias * noise.variance(_mean(steps.ground)).sqrt()
    return _lowered(image, _least(steps.ground, noise), weights, wanted, -limit, limit)


def conserving(whole: Observation, image: Tensor, ground: Tensor) -> Tensor:
    """The nearest image that has the data's sum, but for light that plainly crossed the frame."""
    noise = noise_of(whole)
    least, trust = _least(ground, noise), whole.masked(1 - whole.saturated())
    limit = chance = TUNING.leeway[0] * noise.variance(_mean(ground)).sqrt()
    if image.ndim == 5:
        # A thick sample's haze may come from beyond the frame, and the steps draw too much inside.
        limit = limit + TUNING.leeway[1] * _thickness(image) * _mean(whole.images - least).relu()
        least = noise.dark.minimum(least)
    return _lowered(image, least, trust, mass(whole.images * trust), -chance, limit)


def _lowered(
    image: Tensor, least: Tensor, weights: Tensor, wanted: Tensor, *limits: Tensor
) -> Tensor:
    """Less the level at which, once clipped, it has the wanted weighted sum (Michelot 1986)."""
    level = torch.zeros_like(wanted)
    for _ in range(_NEWTON_STEPS):
        lowered = image - level
        excess = mass(lowered.maximum(least) * weights) - wanted
        level = (level + ratio(excess, mass(weights * (lowered > least)))).clamp(*limits)
    return (image - level).maximum(least)


def _least(ground: Tensor, noise: Transfer) -> Tensor:
    """The ground was read from noisy data, and so may be a little too high."""
    return noise.dark.clamp(ground - TUNING.bias * noise.variance(ground).sqrt(), ground)


def _thickness(volume: Tensor) -> Tensor:
    """From zero to one, how much there is to see in the end planes, beside the others."""
    contrast = (volume - volume.mean((3, 4), keepdim=True)).abs().mean((3, 4), keepdim=True)
    ends = contrast[:, :, :1] + contrast[:, :, -1:]
    return ratio(ends, _mean(contrast)).clamp_max(1) ** 4


def _mean(x: Tensor) -> Tensor:
    return mass(x) / x[0, 0].numel()
