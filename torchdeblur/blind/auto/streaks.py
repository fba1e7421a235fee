"""Starts read off the picture: every small light leaves a streak that is shaped like the blur.

Streaks have crisp edges, so from any other start a sparse prior takes them for sharp things.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.pixels import closed, dilated
from ..islands import without_islands
from ..kernel_step import project
from ..pyramid import recentred
from .light import Light
from .tuning import TUNING


class Streaks(NamedTuple):
    """Shapes as `kernels` `(B, R, h, w)`, their `places` from the frame's centre, and if `lit`."""

    kernels: Tensor
    places: Tensor
    lit: Tensor


def streaks(light: Light, side: int, count: int, exactly: bool = False) -> Streaks:
    """The brightest and loneliest thin shapes, centred as by `recentred`."""
    image, reach = light.image, TUNING.streak_window // 2
    # What an opening removes is bright and thin.
    thin = image + closed(-image, TUNING.thickest_streak)
    thin = (thin - TUNING.faint_streak * dilated(thin, TUNING.streak_window)).relu()
    core, near, wide = (_box_sum(thin.square(), r) for r in (reach // 2, reach - 3, reach + 2))
    lit = dilated((light.saturated > TUNING.saturated_share).to(image), reach | 1)
    alone = (near / (wide + TINY**0.5)).clamp(0.01, 1) ** TUNING.isolation
    score = (
        near.sqrt() * alone * core / (wide + TINY**0.5) * lit.clamp_min(TUNING.unsaturated_streak)
    )

    # A streak must lie wholly inside the frame.
    score, lit = (x[..., reach:-reach, reach:-reach] for x in (score, lit))
    patches, places, clipped = [], [], []
    rows, columns = (torch.arange(n, device=image.device) for n in score.shape[2:])
    span = torch.arange(2 * reach + 1, device=image.device)
    for _ in range(count):
        place = score.flatten(1).argmax(1).view(-1, 1, 1, 1)
        row, column = place // len(columns), place % len(columns)
        patches.append(thin.take_along_dim(row + span[:, None], 2).take_along_dim(column + span, 3))
        clipped.append(lit.flatten(1).gather(1, place.flatten(1)))
        places.append(torch.cat([row - (len(rows) - 1) / 2, column - (len(columns) - 1) / 2], 2))
        score = score * (((rows[:, None] - row).abs() > reach) | ((columns - column).abs() > reach))
    # No island holds the whole, so only the largest is kept.
    shapes = without_islands(project(torch.cat(patches, 1).flatten(0, 1)[:, None]), 1.0)
    # A light has a width of its own, which the power takes off.
    kernels = recentred(project(shapes**1.5), (side, side), exactly=exactly)
    return Streaks(
        kernels.view(-1, count, side, side),
        torch.cat(places, 1)[..., 0].to(image),
        torch.cat(clipped, 1),
    )


def _box_sum(x: Tensor, radius: int) -> Tensor:
    side = 2 * radius + 1
    sums = F.pad(x, (radius + 1, radius, 0, 0)).cumsum(3)
    sums = F.pad(sums[..., side:] - sums[..., :-side], (0, 0, radius + 1, radius)).cumsum(2)
    return (sums[..., side:, :] - sums[..., :-side, :]).relu()
