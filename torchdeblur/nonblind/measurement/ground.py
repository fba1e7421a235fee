"""The ground under a measurement: the sky, or a sample's background. No ring dips below it."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.photons import Transfer
from ...core.pixels import dilated
from ...operators.field import cell_centres
from .tuning import TUNING

_BIN = 3
"""Pixels a side that are averaged first."""
_TENTH = 1.28
"""The deviations by which a tenth of normal samples lie under their mean."""


def ground_of(images: Tensor, noise: Transfer) -> tuple[Tensor, Tensor]:
    """A level under which the sharp images cannot lie, `(B, C, H, W)` or `(B, C, 1, H, W)`.

    It comes with the room between it and the darkest level of a volume, which haze may fill.
    Where the darkest pixels of a square differ only by their noise, they are its ground. Where
    some lie deeper, the blur has filled a dark mark that was deeper still. A slope would pass for
    that, so each square is also read without the slope between its neighbours.
    """
    bins = images if images.ndim == 5 else images[:, :, None]
    sides = [min(side, n) for side, n in zip((2, _BIN, _BIN), bins.shape[2:], strict=True)]
    for axis, side in enumerate(sides, start=2):
        bins = bins.unfold(axis, side, side).mean(-1)
    noise = Transfer(*(part.flatten()[:, None, None, None] for part in noise))
    values, shape = _squares(bins), images.shape[-2:]
    tenth = values[..., values.shape[4] // 10]
    deviation = (noise.variance(tenth) / math.prod(sides)).sqrt()
    level, floor = _levels(values, deviation)
    # A sky that was subtracted too much lies under the offset.
    least = noise.dark.minimum(level + deviation)
    if images.ndim == 5:
        haze = TUNING.haze * (values[..., values.shape[4] // 2] - level).relu()
        floor = (floor - haze).maximum(_clearest(values, level, haze, deviation))
        lowest = _spread(floor.maximum(least), deviation, shape)
        return lowest[:, :, None], (_spread(level, deviation, shape) - lowest)[:, :, None]
    ground = _spread(floor.maximum(least), deviation, shape)
    if min(tenth.shape[2:]) > 1:
        rest = _squares(bins - _sloping(tenth, bins.shape[3:])[:, :, None])
        sloping = _spread(_levels(rest, deviation)[1], deviation, shape)
        ground = ground.maximum(sloping + _sloping(tenth, shape))
    return ground, torch.zeros_like(ground)


def _squares(bins: Tensor) -> Tensor:
    """The sorted bins of each square, through the whole depth, `(B, C, rows, columns, n)`."""
    for axis in (3, 4):
        length = bins.shape[axis]
        hop = length // max(round(length * _BIN / TUNING.cell), 1)
        bins = bins.unfold(axis, hop + length % hop, hop)
    return bins.movedim(2, 4).flatten(4).sort(4).values


def _levels(values: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Each square's darkest level in the data, and the least that it can be in the scene."""
    level = (values[..., values.shape[4] // 10] + _TENTH * deviation).minimum(values.mean(4))
    return level, _deepened(level, values, deviation)


def _clearest(values: Tensor, level: Tensor, haze: Tensor, deviation: Tensor) -> Tensor:
    """The ground of the square with the least haze. It goes on under the others' objects."""
    common = (level - haze).amax((2, 3), True).minimum(level.amin((2, 3), True))
    return _deepened(common, values, deviation).amin((2, 3), True)


def _deepened(level: Tensor, values: Tensor, deviation: Tensor) -> Tensor:
    chance = math.sqrt(2 * math.log(values.shape[4] + 1)) + 0.5
    return level - TUNING.deepening * (level - values[..., 0] - chance * deviation).relu()


def _spread(floor: Tensor, deviation: Tensor, shape: Sequence[int]) -> Tensor:
    """From the squares to the pixels. Between their centres it must not rise above either."""
    floor = floor.minimum(deviation - dilated(-floor, 3))
    return F.interpolate(floor, shape, mode="bilinear")


def _sloping(levels: Tensor, shape: Sequence[int]) -> Tensor:
    """Straight between the squares' centres, and straight on beyond the outer ones."""
    for axis, length in zip((2, 3), shape, strict=True):
        count = levels.shape[axis]
        places = cell_centres(count, length, levels)
        before = places.floor().clamp(0, count - 2)
        first, second = (levels.movedim(axis, 3)[..., before.long() + n] for n in (0, 1))
        levels = torch.lerp(first, second, places - before).movedim(3, axis)
    return levels
