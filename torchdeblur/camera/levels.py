"""An image's range of values, which a few hot or dead pixels must not set."""

import torch
from torch import Tensor

from ..solvers.batch import along_batch

_ABRUPT = 1 / 8
"""A pixel is abrupt if along both axes a neighbour keeps less than this share of its height."""
_BEYOND = 0.25
"""An abrupt pixel is stray if it exceeds all steady ones by this share of their range."""


def value_range(images: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's least and largest value but for stray pixels, shaped to broadcast.

    Light that came through a lens is spread over several pixels, and a fault of the sensor is not.
    Only the extremes of each row need be looked at.
    """
    rows = images.flatten(1, -2)
    low, abrupt_low = _row_extremes(rows, -1)
    high, abrupt_high = _row_extremes(rows, 1)
    steady_low, steady_high = _largest(low, ~abrupt_low), _largest(high, ~abrupt_high)
    span = (steady_high + steady_low).detach()
    # On a flat ground, the abrupt pixels are all there is to see.
    room = torch.where(span > 0, _BEYOND * span, torch.inf)
    lowest = -_largest(low, low <= steady_low + room)
    highest = _largest(high, high <= steady_high + room)
    return along_batch(lowest, images), along_batch(highest, images)


def far_strays(images: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
    """The pixels that lie further outside the range than it is wide, as no blurred point can.

    The range is `value_range`'s, so it holds the steady neighbours that such a point would have.
    """
    span = highest - lowest
    return (images > highest + span) | (images < lowest - span)


def _row_extremes(rows: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """The largest of `sign` × each row, `(B, rows)`, and whether it is abrupt."""
    count, width = rows.shape[1:]
    extremes, columns = rows.max(2) if sign > 0 else rows.min(2)
    heights = sign * extremes.detach()
    ground = heights.sort(1).values[:, count // 2, None]
    flat, numbers = rows.detach().flatten(1), torch.arange(count, device=rows.device)

    def falls(down: int, across: int) -> Tensor:
        row, column = (numbers + down).clamp(0, count - 1), (columns + across).clamp(0, width - 1)
        return sign * flat.gather(1, row * width + column) - ground < _ABRUPT * (heights - ground)

    abrupt = (falls(1, 0) | falls(-1, 0)) & (falls(0, 1) | falls(0, -1)) & (heights > ground)
    return sign * extremes, abrupt


def _largest(values: Tensor, allowed: Tensor) -> Tensor:
    return values.masked_fill(~allowed, -torch.inf).amax(1, keepdim=True)
