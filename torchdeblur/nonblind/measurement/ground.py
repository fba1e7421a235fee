"""The ground under a measurement: the sky, or a sample's background. No ring dips below it."""

import math

import torch.nn.functional as F
from torch import Tensor

from ...camera.photons import Transfer
from ...core.pixels import dilated
from .tuning import TUNING

_BIN = 3
"""Pixels a side that are averaged first."""
_TENTH = 1.28
"""The deviations by which a tenth of normal samples lie under their mean."""


def ground_of(images: Tensor, noise: Transfer) -> Tensor:
    """A level under which the sharp images cannot lie, `(B, C, H, W)` or `(B, C, 1, H, W)`.

    Where the darkest pixels of a square differ only by their noise, they are its ground. Where
    some lie deeper, the blur has filled a dark mark that was deeper still.
    """
    values, count = _squares(images)
    size = values.shape[4]
    least, tenth, middle = (values[..., n] for n in (0, size // 10, size // 2))
    noise = Transfer(*(part.flatten()[:, None, None, None] for part in noise))
    deviation = (noise.variance(tenth) / count).sqrt()
    level = (tenth + _TENTH * deviation).minimum(values.mean(4))
    chance = math.sqrt(2 * math.log(size + 1)) + 0.5
    floor = level - TUNING.deepening * (level - least - chance * deviation).relu()
    if images.ndim == 5:
        floor = floor - TUNING.haze * (middle - level).relu()
    # A sky that was subtracted too much lies under the offset.
    floor = floor.maximum(noise.dark.minimum(level + deviation))
    # Between the squares' centres the floor must not rise above the data either.
    floor = floor.minimum(-dilated(-floor, 3) + deviation)
    floor = F.interpolate(floor, images.shape[-2:], mode="bilinear")
    return floor if images.ndim == 4 else floor[:, :, None]


def _squares(images: Tensor) -> tuple[Tensor, int]:
    """The sorted bins of each square, `(B, C, rows, columns, n)`, and the pixels in a bin."""
    volumes = images if images.ndim == 5 else images[:, :, None]
    sides = [min(side, n) for side, n in zip((2, _BIN, _BIN), volumes.shape[2:], strict=True)]
    for axis, side in enumerate(sides, start=2):
        volumes = volumes.unfold(axis, side, side).mean(-1)
    for axis in (3, 4):
        length = volumes.shape[axis]
        hop = length // max(round(length * _BIN / TUNING.cell), 1)
        volumes = volumes.unfold(axis, hop + length % hop, hop)
    return volumes.movedim(2, 4).flatten(4).sort(4).values, math.prod(sides)
