"""The exact zeros that deskewing, stitching or stacking puts where nothing was measured."""

import torch
from torch import Tensor

from ..core.cache import idle
from ..core.kernels import mass
from ..core.pixels import dilated

_RUN = 5
"""Zeros in a row or a column that may be fill."""
_CHANCE = 0.02
"""The share of zeros beside them. With more they are counts, in a place with few photons."""
_ABRUPT = 0.7
"""The level beside them over that further in. With less the light faded out, as a blur's does."""


@torch.no_grad()
def zero_fill(images: Tensor) -> Tensor:
    """Where it is in each channel, with the pixels along it that were blended with it."""
    zeros = images == 0
    if idle(zeros):
        return zeros

    def grown(x: Tensor, *sides: int) -> Tensor:
        return dilated(x, [1] * (x.ndim - 4) + list(sides))

    others = (~zeros).to(images)
    runs = [grown(1 - grown(others, *sides), *sides) for sides in ((1, _RUN), (_RUN, 1))]
    fill = torch.maximum(*runs)
    edge, near, far = (dilated(fill, side) for side in (3, 5, 11))

    def level(values: Tensor, ring: Tensor) -> Tensor:
        return mass(values * ring) / mass(ring).clamp_min(1)

    sizes = images.abs()
    inner = level(sizes, near - edge)
    abrupt = inner > _ABRUPT * level(sizes, far - near)
    is_fill = abrupt & (level(others, near - edge) > 1 - _CHANCE)
    blended = (level(sizes, edge - fill) < 0.9 * inner) & (edge > 0)
    return is_fill & ((fill > 0) | blended)
