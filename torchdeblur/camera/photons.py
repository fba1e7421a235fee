"""The noise of a linear detector, whose variance grows in step with the light.

The line of variance over brightness is the photon transfer curve (Janesick 2007). Here it comes
from one image: blur leaves little but noise in the fourth difference along both axes.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.batch import along_batch, peak, ratio, total

_SAMPLES = 2**16
_OUTLIER = 20.0
"""Variances. A squared difference beyond them is a star's core or a cosmic ray."""
_ROUNDS = 5
_TINY = 1e-11
"""The least variance."""
_WHITE = 1.4
"""Noise that reads up to this many times as much over two pixels as over one counts as white."""


class Transfer(NamedTuple):
    """The variance is `least` at the level `dark`, and grows by `gain` for each count above it."""

    dark: Tensor
    least: Tensor
    gain: Tensor

    def variance(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.least, self.gain, (values - self.dark).relu())


class _Samples(NamedTuple):
    """Squared fourth differences, the `levels` around them, and whether they are `valid`."""

    squares: Tensor
    levels: Tensor
    valid: Tensor


def transfer_of(images: Tensor, mask: Tensor | None, gain: Tensor | None = None) -> Transfer:
    """By weighted least squares, for images with white at one. A `gain` that is given is kept."""
    if min(images.shape[-2:]) < 9:
        nothing = along_batch(images.new_zeros(len(images)), images)
        return Transfer(nothing, nothing + _TINY, nothing if gain is None else gain)
    fine, coarse = (_sampled(images, mask, step) for step in (1, 2))
    dark = -peak(-fine.levels.masked_fill(fine.valid == 0, 1))
    weights = fine.valid
    # The mean of the logarithms is not swayed by a few bright edges.
    typical = 3.56 * ratio(total(weights * (fine.squares + _TINY).log()), total(weights)).exp()
    line = Transfer(dark, typical, typical / (2 * _mean(fine.levels - dark, weights) + 1e-4))
    for _ in range(_ROUNDS):
        line = _refitted(line, fine, gain)
    # Resampling smooths the noise, which is then weakest just where it was read.
    smoothed = (_excess(line, coarse) / _excess(line, fine) / _WHITE).clamp_min(1)
    return Transfer(dark, line.least * smoothed, line.gain * smoothed if gain is None else gain)


def _sampled(images: Tensor, mask: Tensor | None, step: int) -> _Samples:
    stride = max(1, round((images[0].numel() / _SAMPLES) ** 0.5))

    def filtered(x: Tensor, power: int) -> Tensor:
        for axis in (-2, -1):
            x, length = x.movedim(axis, 0), x.shape[axis] - 4 * step
            far, near, middle, *others = (x[n * step :][:length:stride] for n in range(5))
            x = (far + others[1]).add(near + others[0], alpha=(-4) ** power)
            x = x.add(middle, alpha=6**power).movedim(0, axis)
        return x / 70**power

    # The level has the squares of the difference's weights, so photons give exactly a line.
    squares, levels = filtered(images, 1).square(), filtered(images, 2)
    valid = torch.ones_like(levels)
    if mask is not None:
        valid = valid * (filtered((mask == 0).to(images), 2) == 0)
    return _Samples(squares, levels, valid)


def _refitted(line: Transfer, samples: _Samples, gain: Tensor | None) -> Transfer:
    heights, expected = samples.levels - line.dark, line.variance(samples.levels)
    typical = _mean(expected, samples.valid) + _TINY
    # One photon in the dark raises the level with the square, and must not lose weight for that.
    weights = samples.valid / (expected / typical + 0.5).square()
    squares = samples.squares.minimum(_OUTLIER * expected)
    height, square = _mean(heights, weights), _mean(squares, weights)
    if gain is None:
        spread = _mean((heights - height).square(), weights) + _TINY
        gain = (_mean((heights - height) * squares, weights) / spread).relu()
        gain = gain.minimum(square / (height + 1e-6))
    least = (square - gain * height).maximum(0.01 * square) + _TINY
    return Transfer(line.dark, least, gain)


def _excess(line: Transfer, samples: _Samples) -> Tensor:
    """The squares over their variances, in the quarter of the image where they are least."""
    shares = (samples.squares / line.variance(samples.levels)).clamp_max(_OUTLIER)
    shares = shares.masked_fill(samples.valid == 0, _OUTLIER)
    sides = [min(n, 10) for n in shares.shape[-2:]]
    blocks = F.avg_pool2d(shares.flatten(1, -3), sides).flatten(1)
    return along_batch(blocks.sort(1).values[:, blocks.shape[1] // 4], shares) + 0.1


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return ratio(total(values * weights), total(weights))
