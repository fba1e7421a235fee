"""A sharp subject speaks for no blur more loudly than a shaken background speaks for one."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import dilated, enclosed, in_cells, shifted
from ...solvers.batch import mean, total
from ..pyramid import centroid
from .light import Light
from .tuning import TUNING


@torch.no_grad()
def crisp_parts(light: Light, growth: int) -> Tensor:
    """One where the picture is crisp in every direction, if much of the rest is plainly soft.

    A smooth subject shows only at its outline, so the parts may grow along crisp edges.
    """
    fine, coarse = (_curvatures(light.image, lag) for lag in (2, 6))
    # A second difference has six times the noise's variance, and twice that occurs by chance.
    fine = (fine - 12 * light.noise.square()).relu()
    crispness = (fine / (coarse + TUNING.faint_subject**2)).amin(1, keepdim=True)
    seeds = F.avg_pool2d((crispness > TUNING.crisp).to(fine), 3, 1, 1) > 0.5
    parts, (fine, coarse) = dilated(seeds.to(fine), 3), (x.mean(1, True) for x in (fine, coarse))
    busy = coarse > TUNING.faint_subject**2 / 4 + 12 * light.noise.square()
    soft = mean((1 - dilated(enclosed(parts), 5)) * busy * (crispness < TUNING.crisp / 2))
    plain = (soft > TUNING.least_background) & (mean(seeds.to(fine)) > TUNING.least_subject)
    edges = fine > TUNING.crisp_outline * (coarse + TUNING.faint_subject**2)
    for _ in range(growth):
        parts = parts.maximum(dilated(parts, 5) * edges)
    return F.interpolate(dilated(enclosed(parts), 5) * plain, light.image.shape[2:])


def is_path(kernel: Tensor) -> Tensor:
    """Whether each kernel is much thinner than the disk of its spread, as defocus never is."""
    taps = torch.arange(kernel.shape[2], device=kernel.device)
    row, column = centroid(kernel)
    spread = total(kernel * ((taps[:, None] - row).square() + (taps - column).square()))
    return (2 * math.pi * spread * total(kernel.square())).flatten() > TUNING.thinness


def _curvatures(image: Tensor, lag: int) -> Tensor:
    """The mean squared second difference around each cell, in four directions."""

    def moved(down: int, across: int) -> Tensor:
        return shifted(shifted(image, 2, down * lag), 3, across * lag)

    steps = (0, 1), (1, 0), (1, 1), (1, -1)
    return torch.cat(
        [in_cells((moved(a, b) + moved(-a, -b) - 2 * image).square()) for a, b in steps], 1
    )
