"""The part of a large photograph that says most about its blur."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_CELL = 4
"""Edges are judged at this reduction, where noise is weak and a blurred edge is still an edge."""
_FAINT = 0.05
"""Edges above this share of white count by their height and not its square, or lamps would rule."""


class Region(NamedTuple):
    """The `rows` `(B, h)` and `columns` `(B, w)` of a rectangle in each image."""

    rows: Tensor
    columns: Tensor

    def __call__(self, images: Tensor) -> Tensor:
        if images.shape[2:] == (self.rows.shape[1], self.columns.shape[1]):
            return images
        rows = images.take_along_dim(self.rows[:, None, :, None], 2)
        return rows.take_along_dim(self.columns[:, None, None], 3)


def best_region(grey: Tensor, trust: Tensor, side: int) -> Region:
    """The square of each image that is richest in trusted edges. Calling it cuts that out.

    Edges of one direction say nothing of the blur along them, so a square scores by the determinant
    of its structure tensor. An image smaller than `side` is kept whole along that axis.
    """
    shape = [min(n, side) for n in grey.shape[2:]]
    rows, columns = (torch.arange(n, device=grey.device).expand(len(grey), n) for n in shape)
    if list(grey.shape[2:]) == shape:
        return Region(rows, columns)
    top, left = _best_corner(grey.detach(), trust.detach(), shape)
    return Region(top + rows, left + columns)


def _best_corner(grey: Tensor, trust: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    cell = min(_CELL, max(min(shape) // 2, 1))
    small, trusted = F.avg_pool2d(grey, cell), F.avg_pool2d(trust, cell)[..., 1:, 1:] ** 4
    down, across = small.diff(dim=2)[..., 1:], small.diff(dim=3)[..., 1:, :]
    weight = trusted / (down.hypot(across) + _FAINT)
    sums = torch.cat([down * down, across * across, down * across], 1) * weight
    for axis, length in zip((2, 3), shape, strict=True):
        cells = length // cell - 1
        sums = F.pad(sums, (0, 0, 1, 0) if axis == 2 else (1, 0)).cumsum(axis)
        places = sums.shape[axis] - cells
        sums = sums.narrow(axis, cells, places) - sums.narrow(axis, 0, places)
    best = (sums[:, 0] * sums[:, 1] - sums[:, 2].square()).flatten(1).argmax(1)[:, None]
    top = (best // sums.shape[3] * cell).clamp_max(grey.shape[2] - shape[0])
    return top, (best % sums.shape[3] * cell).clamp_max(grey.shape[3] - shape[1])
