"""What the networks read of a grey picture. Neither is learnt, and both are logarithms.

So a change of contrast only adds a constant, and a blur only adds its own spectrum.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import CELL
from ...core.resampling import evenly
from ...operators.fourier import fft, power
from ...operators.frame import window

STRIDE, _WINDOW = 32, 64
"""Pixels between the windows whose spectra are taken, and their side."""
ANGLES, RADII = 36, 30
"""Directions from −90° up to 90°, with the rows running down, and frequencies along each."""
LAGS = 1, 2, 4, 8
_DIRECTIONS = (0, 1), (1, 1), (1, 0), (1, -1)
_FAINT = 1e-6
_PLAIN = 0.12
"""A second difference of this share of white, at the longest lag, is half plain."""


def second_differences(grey: Tensor) -> list[Tensor]:
    """In four directions at each lag. Those of two pixels and more are on every second pixel."""
    reach, shape = LAGS[-1], grey.shape[2:]
    padded = F.pad(grey, (reach,) * 4, mode="replicate")

    def at(down: int, across: int, step: int) -> Tensor:
        return window(padded, shape, (reach + down, reach + across))[..., ::step, ::step]

    def lagged(lag: int, step: int) -> Tensor:
        pairs = (at(lag * a, lag * b, step) + at(-lag * a, -lag * b, step) for a, b in _DIRECTIONS)
        return torch.cat(list(pairs), 1).sub_(at(0, 0, step), alpha=2)

    return [lagged(lag, min(lag, 2)) for lag in LAGS]


def in_each_cell(x: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the largest value in each cell of the picture `like`."""
    side = CELL * x.shape[2] // like.shape[2]
    rows = x.unflatten(2, (-1, side))
    sums, tops = (own.unflatten(3, (-1, side)) for own in (rows.sum(3), rows.amax(3)))
    return sums.sum(4) / side**2, tops.amax(4)


def curvatures(grey: Tensor) -> Tensor:
    """`(B, 34, H / 8, W / 8)`: the second differences' mean and peak, their level, and the tone."""
    parts = [x for own in second_differences(grey) for x in in_each_cell(own.square_(), grey)]
    logarithms = (torch.cat(parts, 1) + _FAINT).log()
    level = logarithms.mean(1, keepdim=True)
    return torch.cat(
        [(logarithms - level) / 2, level / 3 + 2.5, 2 * F.avg_pool2d(grey, CELL) - 1], 1
    )


def detail_in(crispness: Tensor) -> Tensor:
    """From those, how plainly each cell shows an edge or a texture, whatever its blur."""
    coarse = (2 * crispness[:, 24:28].amax(1, True) + 3 * (crispness[:, 32:33] - 2.5)).exp()
    return coarse / (coarse + _PLAIN**2)


def spectra(grey: Tensor) -> Tensor:
    """`(B, H / 32, W / 32, ANGLES, 3 RADII + 3)`: the Laplacian's power around each place.

    It is that of the values, of the light if they have a display's curve, and of a copy of half the
    size. Each has its mean taken off and added at the end.
    """
    light = grey.square()
    full = _polar_power(torch.cat([grey, light], 1), STRIDE)
    halved = _polar_power(F.avg_pool2d(grey + light, 2) / 2, STRIDE // 2)
    planes = (torch.cat([full, halved], 3) + _FAINT / 10).log()
    level = planes.mean((4, 5), keepdim=True)
    planes = torch.cat([(planes - level) / 2, level.expand(*planes.shape[:5], 1) / 3 + 3], 5)
    return planes.transpose(3, 4).flatten(4)


def _polar_power(images: Tensor, stride: int) -> Tensor:
    """`(B, rows, columns, C, ANGLES, RADII)`."""
    laplacian = images.diff(2, 2)[..., 1:-1] + images.diff(2, 3)[..., 1:-1, :]
    laplacian = F.pad(laplacian, ((_WINDOW - stride) // 2 + 1,) * 4)
    taper = evenly(0.03, math.pi - 0.03, _WINDOW, images).sin() * math.sqrt(2 / _WINDOW)
    windows = laplacian.unfold(2, _WINDOW, stride).unfold(3, _WINDOW, stride).movedim(1, 3)
    powers = power(fft(windows * (taper[:, None] * taper), (_WINDOW, _WINDOW))).roll(
        _WINDOW // 2, 4
    )
    # Each direction is the mean of two rays. The half spectrum has its zero in the middle row.
    angles = (evenly(-0.25, ANGLES - 0.75, 2 * ANGLES, images) / ANGLES - 0.5)[:, None] * math.pi
    radii = evenly(2, RADII + 1, RADII, images) * angles.cos().sign() * 2 / _WINDOW
    rows = (radii * angles.sin() + 1) * (_WINDOW / (_WINDOW - 1)) - 1
    grid = torch.stack([2 * radii * angles.cos() - 1, rows], 2)[None]
    # A GPU samples the channels one after another, so each row of windows is an image.
    powers_by_row = powers.flatten(2, 3).flatten(0, 1)
    grid = grid.expand(len(powers_by_row), -1, -1, -1)
    rays = F.grid_sample(powers_by_row, grid, padding_mode="border", align_corners=True)
    rays = rays.flatten(0, 1)
    return torch.add(rays[:, ::2], rays[:, 1::2]).unflatten(0, powers.shape[:4]) / 2
