"""Each streak of a light shows the density of poses from another side. Together they fix it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ....operators.fourier import fast_size
from ....solvers.batch import peak, ratio, total
from ...kernel_step import KernelFit, project
from ...pyramid import recentred
from ..streaks import Streaks
from ..tuning import TUNING
from .density_fit import DensityFit
from .poses import Poses


def from_streaks(streaks: Streaks, shape: tuple[int, ...]) -> Poses:
    """The fit starts from the streaks that resemble each other, and reweights them all."""
    outlines = _outlines(streaks.kernels)
    likeness = (outlines @ outlines.mT) ** TUNING.streak_power
    weights = likeness.take_along_dim(likeness.sum(2).argmax(1)[:, None, None], 1)[:, 0]
    # The most typical streak matches itself fully, which says nothing.
    weights = weights.clamp_max(0.5)
    start = (streaks.kernels * weights[..., None, None]).sum(1, keepdim=True)
    poses = Poses.without_roll(project(start), shape)
    for _ in range(TUNING.streak_rounds):
        fit = nearness(poses, streaks, ratio(weights, total(weights)))
        cost = TUNING.streak_cost * peak(poses.density.sum(1, keepdim=True))
        poses = poses._replace(density=project(fit.solve(poses.density, cost)))
        weights = agreement(poses, streaks)
    return poses


def agreement(poses: Poses, streaks: Streaks) -> Tensor:
    """For each streak, from zero to one, how well the kernel at its place matches it, `(B, R)`."""
    kernels = recentred(poses.local(streaks.places), streaks.kernels.shape[2:], exactly=True)
    cosines = (_outlines(kernels.view_as(streaks.kernels)) * _outlines(streaks.kernels)).sum(2)
    return cosines**TUNING.streak_power


def nearness(poses: Poses, streaks: Streaks, weights: Tensor) -> DensityFit:
    """The squared distances of the streaks from the kernels at their places, with `weights`."""
    taps, weights = streaks.kernels.flatten(0, 1)[:, None], weights.reshape(-1, 1, 1, 1)
    side = fast_size(2 * taps.shape[2] - 1)
    spectrum = weights.expand(-1, -1, side, side // 2 + 1)
    fit = KernelFit(spectrum, (side, side), weights * taps, torch.zeros_like(weights))
    return DensityFit.pooled(fit, poses, streaks.places)


def _outlines(kernels: Tensor) -> Tensor:
    return F.normalize(F.avg_pool2d(kernels, 3, 1, 1).flatten(2), dim=2)
