"""Finite differences."""

import torch
from torch import Tensor

from ..solvers.batch import is_plain
from .base import Operator


class Gradient(Operator):
    """Forward differences, from `(B, C, ...)` to `(B, C, axis, ...)`.

    Args:
        periodic: Wrap round at the far edge of each axis. Otherwise the difference there is zero.
    """

    def __init__(self, periodic: bool = False) -> None:
        super().__init__()
        self.periodic = periodic

    def forward(self, x: Tensor) -> Tensor:
        ndim, plain = x.ndim - 2, is_plain(x)
        result = x.new_empty(*x.shape[:2], ndim, *x.shape[2:])
        for index, axis in enumerate(range(-ndim, 0)):
            last = x.shape[axis] - 1
            for first, ahead, length in (0, 1, last), (last, 0 if self.periodic else last, 1):
                pair = x.narrow(axis, ahead, length), x.narrow(axis, first, length)
                part = result.select(2, index).narrow(axis, first, length)
                # Writing straight into the result saves a pass, but no gradient follows that.
                if plain:
                    torch.sub(*pair, out=part)
                else:
                    part.copy_(torch.sub(*pair))
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        parts = y.unbind(2)
        result = -parts[0]
        for part in parts[1:]:
            result.sub_(part)
        for axis, part in enumerate(parts, start=-len(parts)):
            last = part.shape[axis] - 1
            result.narrow(axis, 1, last).add_(part.narrow(axis, 0, last))
            result.narrow(axis, 0 if self.periodic else last, 1).add_(part.narrow(axis, last, 1))
        return result

    @staticmethod
    def curvature_bound(diffusivity: Tensor) -> Tensor:
        """A diagonal that is at least ∇ᵀ diag(diffusivity) ∇: twice the weights around a pixel."""
        axes = range(2, diffusivity.ndim)
        return 2 * sum((diffusivity.roll(1, axis) for axis in axes), len(axes) * diffusivity)


def squared_length(gradient: Tensor) -> Tensor:
    """|∇u|² at each pixel, summed over the axes and the channels, shaped `(B, 1, 1, ...)`."""
    first, *others = gradient.flatten(1, 2).unbind(1)
    result = first * first
    for part in others:
        result.addcmul_(part, part)
    return result[:, None, None]


def four_stencils(gradient: Tensor) -> Tensor:
    """|∇u|² for each pairing of a forward or backward difference along the two axes.

    Takes the forward differences of a grey image and gives `(B, 2, 2, H, W)`: Perrone and Favaro's
    FF, FB, BF and BB (eqs. 5 to 8).
    """
    down, across = gradient.square().unbind(2)
    down = torch.cat([down, down.roll(1, -2)], 1)
    across = torch.cat([across, across.roll(1, -1)], 1)
    return down[:, :, None] + across[:, None]


def stencil_average(values: Tensor) -> Tensor:
    """For each forward difference, the mean of `values` over the four stencils that use it."""
    down, across = values[:, :, 0] + values[:, :, 1], values[:, 0] + values[:, 1]
    pair = down[:, 0] + down[:, 1].roll(-1, -2), across[:, 0] + across[:, 1].roll(-1, -1)
    return torch.stack(pair, 1)[:, None] / 4
