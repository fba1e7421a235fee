"""The parts of a picture that look sharp, before any kernel is known."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from ...core.pixels import dilated, enclosed, in_cells
from ...operators.frame import window
from ...solvers.batch import mean
from .tuning import TUNING


@torch.no_grad()
def crisp_parts(view: Observation) -> Iterator[Tensor]:
    """One where the picture is crisp in every direction, if much of the rest is plainly soft.

    A smooth subject shows only at its outline, so a second map has the parts grown along crisp
    edges, or is empty if they did not grow.
    """
    # In each channel, since an outline may show only in colour.
    curve = view.curve(torch.full_like(view.unit, TUNING.search_gamma))
    planes = (curve.light(plane) for plane in view.images.split(1, 1))
    curvatures = [torch.stack([_curvatures(plane, lag) for lag in (2, 6)]) for plane in planes]
    fine, coarse = torch.stack(curvatures).mean(0)
    # A second difference has six times the noise's variance, and a third more occurs by chance.
    chance = 8 * view.measured.band_noise.square()
    fine = (fine - chance).relu()
    crispness = (fine / (coarse + TUNING.faint_subject**2)).amin(1, keepdim=True)
    seeds = F.avg_pool2d((crispness > TUNING.crisp).to(fine), 3, 1, 1) > 0.5
    parts, (fine, coarse) = dilated(seeds.to(fine), 3), (x.mean(1, True) for x in (fine, coarse))
    busy = coarse > TUNING.faint_subject**2 / 4 + chance
    soft = mean((1 - dilated(enclosed(parts), 5)) * busy * (crispness < TUNING.crisp / 2))
    plain = (soft > TUNING.least_background) & (mean(seeds.to(fine)) > TUNING.least_subject)
    edges = fine > TUNING.crisp_outline * (coarse + TUNING.faint_subject**2)
    grown = parts
    for _ in range(TUNING.subject_growth):
        grown = grown.maximum(dilated(grown, 5) * edges)
    parts, grown = (dilated(enclosed(x), 5) * plain for x in (parts, grown))
    for cells in parts, grown * (mean(grown - parts) > 0):
        yield F.interpolate(cells, view.images.shape[2:])


def _curvatures(image: Tensor, lag: int) -> Tensor:
    """The mean squared second difference around each cell, in four directions."""
    padded = F.pad(image, (lag,) * 4, mode="replicate")

    def moved(down: int, across: int) -> Tensor:
        return window(padded, image.shape[2:], (lag + down * lag, lag + across * lag))

    steps = (0, 1), (1, 0), (1, 1), (1, -1)
    return torch.cat(
        [in_cells((moved(a, b) + moved(-a, -b) - 2 * image).square()) for a, b in steps], 1
    )
