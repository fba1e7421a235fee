"""Saturation: whether the sensor clipped the highlights, and where."""

import torch
from torch import Tensor

from ..core.cache import idle
from ..core.pixels import dilated
from ..solvers.batch import total

_WHITE, _NEARLY_WHITE, _BRIGHT = 0.994, 0.97, (0.9, 0.945)
"""Shares of white. Noise and compression scatter saturated pixels down to the second."""
_FEWEST = 10
_SCATTER = 5
"""Pixels a side within which that scatter leaves at least one white."""


def is_clipping(sample: Tensor) -> Tensor:
    """Whether the pixels of each image, with white at one, pile up at the very top.

    Paper or a bright sky that the sensor could hold also lies near the top, but thins out towards
    it as the noise does.
    """
    white, nearly = (total(sample > level) for level in (_WHITE, _NEARLY_WHITE))
    # A bright wall may fill the wider band, and yet leave a valley before the pile.
    below = ((total(sample > level) - nearly) / (_NEARLY_WHITE - level) for level in _BRIGHT)
    denser = white / (1 - _WHITE) > 2 * torch.minimum(*below)
    return (denser & (white >= _FEWEST) & (white > 0.15 * nearly)).to(sample.dtype)


def saturated(images: Tensor, white: Tensor, clipping: Tensor) -> Tensor:
    """One at each pixel that only bounds the light from below, and zero at the others.

    A highlight's smooth shoulder is nearly white too, but never quite. Lifted, it would show a rim.
    """
    if idle(clipping):
        return torch.zeros_like(images, dtype=clipping.dtype)
    images, white = images.detach(), white.detach()
    near_white = dilated(images.amax(1, keepdim=True), _SCATTER) > _WHITE * white
    return ((images > _NEARLY_WHITE * white) & near_white) * clipping
