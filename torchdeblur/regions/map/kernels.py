"""The field of lines and disks that a map stands for."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.kernels import normalised
from ...core.resampling import evenly
from ...operators.shapes import disk_kernel, gaussian_kernel, traced
from .features import ANGLES
from .network import CURVED, DISK, LENGTHS, SIZES, SOFT, STRAIGHT
from .reading import BlurMap

WINDOW = 51
"""The side of a kernel, which holds the longest line."""
_REACH, _WHOLE = 1.3, 0.02
"""A cell hears those within about so many of the map's, and all the others with this weight."""
_SHARPENING = 2.0
"""The power to which the pooled chances are raised. Neighbours' readings are not independent."""


def kernels_of(read: BlurMap, *grids: int) -> list[Tensor]:
    """For grids of n × n cells, the blur that each has if it has any, `(B, n, n, WINDOW, WINDOW)`.

    Each kernel is the mean under the chances of its neighbourhood, whose logarithms are pooled.
    """
    shapes = _dictionary(read.kinds)
    return [_field(read, cells, *shapes) for cells in grids]


def _field(read: BlurMap, cells: int, lines: Tensor, disks: Tensor, blobs: Tensor) -> Tensor:
    kinds = F.avg_pool2d(read.kinds * (read.detail + 0.01), 4, ceil_mode=True).movedim(1, 3)
    moved, missed = (
        kinds[..., a : b + 1].sum(3, True) for a, b in ((STRAIGHT, CURVED), (DISK, SOFT))
    )
    rows, columns = (_near(old / 4, cells, kinds) for old in read.kinds.shape[2:])

    def pooled(x: Tensor) -> Tensor:
        near = torch.einsum("rh,bhwk->brwk", rows, x)
        return torch.einsum("cw,brwk->brck", columns, near) + _WHOLE * x.mean((1, 2), True)

    def chances(logarithms: Tensor, weights: Tensor) -> Tensor:
        weights = weights.square() + 1e-9
        return (
            _SHARPENING * pooled(logarithms.clamp_min(-12) * weights) / pooled(weights)
        ).softmax(3)

    radii = chances(read.disks, missed)
    # A picture seldom has both kinds, so the whole has a say in each cell's.
    whole = moved.sum((1, 2), True) / missed.sum((1, 2), True)
    motion = (8 * (pooled(moved) / pooled(missed)).log() + 4 * whole.log()).sigmoid()
    rimmed = (2 * (pooled(kinds[..., DISK, None]) / pooled(kinds[..., SOFT, None])).log()).sigmoid()
    spots = torch.lerp(radii @ blobs, radii @ disks, rimmed)
    kernels = spots.lerp(chances(read.lines, moved) @ lines, motion)
    kernels = (kernels * (kernels > 0.02 * kernels.amax(3, True))).unflatten(3, (WINDOW, WINDOW))
    return normalised(kernels.flatten(1, 2)).view_as(kernels)


def _near(old: float, new: int, like: Tensor) -> Tensor:
    """The Gaussian weights `(new, old)` of the map's cells about each of the field's."""
    places = evenly(0.5, new - 0.5, new, like)[:, None] * (old / new)
    reach = max(_REACH, 0.6 * old / new)
    return (
        -0.5 * ((places - evenly(0.5, math.ceil(old) - 0.5, math.ceil(old), like)) / reach).square()
    ).softmax(1)


def _dictionary(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The lines, the disks and the Gaussians of the network's classes, each as a row."""

    def sizes(least: float, most: float, count: int) -> Tensor:
        return evenly(math.log(least), math.log(most), count, like).exp()

    angles = evenly(-0.5, 0.5 - 1 / ANGLES, ANGLES, like)[:, None, None] * math.pi
    along = sizes(*LENGTHS)[:, None] * evenly(-0.5, 0.5, 2 * WINDOW, like)
    lines = traced(WINDOW, *((along * turn).flatten(0, 1) for turn in (angles.sin(), angles.cos())))
    disks, blobs = disk_kernel(WINDOW, sizes(*SIZES)), gaussian_kernel(WINDOW, sizes(*SIZES) / 2)
    return lines.flatten(1), disks.flatten(1), blobs.flatten(1)
