"""The noise of a linear detector, whose variance grows in step with the light.

The line of variance over brightness is the photon transfer curve (Janesick 2007). Here it comes
from one image: blur leaves little but noise in the fourth difference along both axes.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.batch import along_batch, mean, peak, ratio, total

_SAMPLES = 2**16
_OUTLIER = 20.0
"""Variances. A squared difference beyond them is a star's core or a cosmic ray."""
_ROUNDS, _HOLES = 5, 20
_TINY = 1e-11
"""The least variance."""
_WHITE = 1.6
"""Noise that reads up to this many times as much along one axis as along both counts as white."""
_QUIET = 0.75
"""Of its mean, mere noise has about this much in the quietest quarter."""
_BIN = 4
"""Other noise is read in bins of this side."""


class Transfer(NamedTuple):
    """The variance is `least` at the level `dark`, and grows by `gain` for each count above it."""

    dark: Tensor
    least: Tensor
    gain: Tensor

    def variance(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.least, self.gain, (values - self.dark).relu())


class _Samples(NamedTuple):
    """Squared fourth differences, the `levels` around them, and how `valid` they are."""

    squares: Tensor
    levels: Tensor
    valid: Tensor


def transfer_of(images: Tensor, mask: Tensor | None, gain: Tensor | None = None) -> Transfer:
    """By weighted least squares, for images with white at one and their holes filled.

    A `gain` that is given is kept.
    """
    if min(images.shape[-2:]) < 9:
        nothing = along_batch(images.new_zeros(len(images)), images)
        return Transfer(nothing, nothing + _TINY, nothing if gain is None else gain)
    fine = _sampled(images, mask)
    dark = -peak(-fine.levels.masked_fill(fine.valid < mean(fine.valid) / 2, 1))
    weights = fine.valid
    # The mean of the logarithms is not swayed by a few bright edges.
    typical = 3.56 * ratio(total(weights * (fine.squares + _TINY).log()), total(weights)).exp()
    line = Transfer(dark, typical, typical / (2 * _mean(fine.levels - dark, weights) + 1e-4))
    for _ in range(_ROUNDS):
        line = _refitted(line, fine, gain)
    # Resampling smooths the noise, which is then weakest just where it was read.
    along = (_excess(line, _sampled(images, mask, axes=(axis,))) for axis in (-2, -1))
    finest = _excess(line, fine)
    rise, side = torch.maximum(*along) / finest, min(_BIN, max(min(images.shape[-2:]) // 12, 1))
    # Its level in the bins also holds some of the scene.
    whole = (_excess(line, _sampled(images, mask, side)) / finest).clamp(rise, rise**3)
    # Bins share noise with their neighbours, along each axis in inverse proportion to their side.
    whole = (whole.sqrt() + (whole.sqrt() - 1) / max(side - 1, 1)).square()
    # Noise is the same everywhere. What the quiet parts lack is the scene's finest detail.
    even = (finest / _QUIET).clamp_max(1)
    share = (2 * (rise - _WHITE)).clamp(0, 1) * (5 * even - 4).relu()
    smoothed = torch.ones_like(rise).lerp(whole, share)
    line = line._replace(least=line.least * even)
    return Transfer(dark, line.least * smoothed, line.gain * smoothed if gain is None else gain)


def _sampled(
    images: Tensor, mask: Tensor | None, side: int = 1, axes: tuple[int, ...] = (-2, -1)
) -> _Samples:
    """Of the image in bins of this `side`, as the white noise in its own pixels would read."""
    stride = max(1, round((images[0].numel() / side**2 / _SAMPLES) ** 0.5))

    def filtered(x: Tensor, power: int) -> Tensor:
        if side > 1:
            x = F.avg_pool2d(x.flatten(1, -3), side).unflatten(1, x.shape[1:-2])
        for axis in (-2, -1):
            x, length = x.movedim(axis, 0), x.shape[axis] - 4
            far, near, middle, *others = (x[n:][:length:stride] for n in range(5))
            if axis in axes:
                ends = (far + others[1]).add(near + others[0], alpha=(-4) ** power)
                middle = ends.add(middle, alpha=6**power) / 70 ** (power / 2)
            x = middle.movedim(0, axis)
        return x

    # The level has the squares of the difference's weights, so photons give exactly a line.
    squares, levels = (side * filtered(images, 1)).square(), filtered(images, 2)
    valid = torch.ones_like(levels)
    if mask is not None:
        # Where holes are all over, the samples with the fewest must serve.
        valid = valid * (-_HOLES * filtered((mask == 0).to(images), 2)).exp()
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
    shares = (samples.squares / line.variance(samples.levels)).clamp_max(_OUTLIER**2)
    shares = shares.masked_fill(samples.valid < 0.5, _OUTLIER**2)
    sides = [min(n, 10) for n in shares.shape[-2:]]
    blocks = F.avg_pool2d(shares.flatten(1, -3), sides).flatten(1)
    return along_batch(blocks.sort(1).values[:, blocks.shape[1] // 4], shares) + 0.05


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return ratio(total(values * weights), total(weights))
