"""Kernels read off a night scene, in which every small light leaves a streak shaped like the blur.

Clipped streaks have crisp edges, so to a sparse prior such a picture looks sharp already.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.kernels import resized_window
from ...core.pixels import dilated
from ...operators.fourier import peak_correlation
from ...solvers.batch import norm, total
from ..base import Fit
from ..islands import without_islands
from ..kernel_step import project
from ..pyramid import centroid, recentred
from .region import best_region

_LIGHTS = 10
_THICKEST = 9
LONGEST_STREAK = 55


def common_streak(fit: Fit, image: Tensor, clipped: Tensor, size: tuple[int, ...]) -> Fit:
    """The fit, or the shape that most lights contain if there is one and the fit missed it."""
    side = min(LONGEST_STREAK, max(size) | 1)
    image, clipped = best_region(
        image, clipped, (min(image.shape[2], 1280), min(image.shape[3], 1280))
    )
    patches = _lights(image, clipped, side)
    # No island holds the whole, so only the largest is kept.
    shapes = without_islands(project(patches.flatten(0, 1)[:, None]), 1.0)
    ridges = project(F.avg_pool2d(shapes, 3, 1, 1) ** 2 * (shapes > 0))
    covered = peak_correlation(
        ridges.view_as(patches)[:, :, None, None], (patches > 0).to(patches)[:, None, :, None]
    )
    shared = covered.median(2).values * _is_tangled(shapes).view(-1, _LIGHTS)
    agreement, best = shared.max(1)
    streak = recentred(ridges.view_as(patches).take_along_dim(best.view(-1, 1, 1, 1), 1), size)
    both = [max(pair) for pair in zip(size, fit.kernel.shape[2:], strict=True)]
    streak, fit = (
        resized_window(streak, both),
        replace(fit, kernel=resized_window(fit.kernel, both)),
    )
    likeness = (
        peak_correlation(streak, fit.kernel.detach()).flatten()
        / (norm(streak) * norm(fit.kernel.detach())).flatten()
    )
    chosen = (agreement > 0.93) & (likeness < 0.6)
    assert fit.confidence is not None
    return replace(
        fit,
        kernel=torch.where(chosen.view(-1, 1, 1, 1), streak, fit.kernel),
        # Clipping hides how bright each part of a streak was, and a scene can repeat a shape.
        confidence=fit.confidence.masked_fill(chosen, 0.4),
    )


def _lights(image: Tensor, clipped: Tensor, side: int) -> Tensor:
    """Patches `(B, lights, side, side)` around the most isolated thin, clipped shapes."""
    # What an opening removes is bright and thin.
    thin = image - dilated(-dilated(-image, _THICKEST), _THICKEST)
    thin = (thin - 0.15 * dilated(thin, side)).relu()
    reach = side // 2
    near, wide = _box_sum(thin, reach // 2), _box_sum(thin, reach)
    score = near * (near / (wide + 1e-3)) ** 4 * dilated(clipped, reach | 1)
    rows, columns = (torch.arange(n, device=image.device) for n in image.shape[2:])
    padded, span, patches = F.pad(thin, (reach,) * 4), torch.arange(side, device=image.device), []
    for _ in range(_LIGHTS):
        height, place = (x.view(-1, 1, 1, 1) for x in score.flatten(1).max(1))
        row, column = place // len(columns), place % len(columns)
        patches.append(
            padded.take_along_dim(row + span[:, None], 2).take_along_dim(column + span, 3)
            * (height > 0)
        )
        score = score * (((rows[:, None] - row).abs() > reach) | ((columns - column).abs() > reach))
    return torch.cat(patches, 1)


def _is_tangled(shapes: Tensor) -> Tensor:
    """Whether a shape is unlike the ellipse of its own moments. Lamps, bars and windows are not."""
    rows, columns = (torch.arange(n, device=shapes.device) for n in shapes.shape[2:])
    row, column = centroid(shapes)
    down, across = rows[:, None] - row, columns - column
    a, b, c = (
        total(shapes * down**2) + 0.3,
        total(shapes * down * across),
        total(shapes * across**2) + 0.3,
    )
    ellipse = (
        (-(c * down**2 - 2 * b * down * across + a * across**2) / (2 * (a * c - b * b)))
        .clamp_min(-40)
        .exp()
    )
    return (total(ellipse * shapes) < 0.6 * norm(ellipse) * norm(shapes)) & (a + c > 16)


def _box_sum(x: Tensor, radius: int) -> Tensor:
    side = 2 * radius + 1
    sums = F.pad(x, (radius + 1, radius, 0, 0)).cumsum(3)
    sums = F.pad(sums[..., side:] - sums[..., :-side], (0, 0, radius + 1, radius)).cumsum(2)
    return (sums[..., side:, :] - sums[..., :-side, :]).relu()
