"""Where an image sits on the FFT's periodic grid, and what lies beyond its edges."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.names import one_of
from .fourier import fast_size

BOUNDARIES = ("unknown", "circular", "reflect", "replicate", "zeros")


def window(x: Tensor, shape: Sequence[int], corner: Sequence[int] = (0, 0, 0)) -> Tensor:
    """A view of the given shape along the last axes."""
    for axis, (length, first) in enumerate(zip(shape, corner, strict=False), start=-len(shape)):
        if length != x.shape[axis]:
            x = x.narrow(axis, first, length)
    return x


class Frame:
    """The geometry of a blur.

    Three sizes occur: the observed `shape`; the `reach`, which adds the margin that the kernel
    draws on; and the `grid`, which rounds the reach up to a fast FFT size. A circular blur needs
    no margin, so all three are equal.
    """

    def __init__(self, shape: Sequence[int], kernel_size: Sequence[int], boundary: str) -> None:
        self.boundary = one_of("boundary", boundary, BOUNDARIES)
        self.shape, self.ndim = tuple(shape), len(shape)
        longest = {"circular": 1, "reflect": 2}.get(boundary)
        if longest and any(
            k - 1 > longest * (n - 1) for k, n in zip(kernel_size, shape, strict=True)
        ):
            raise ValueError(
                f"a kernel of size {tuple(kernel_size)} is too large for an image of size "
                f"{self.shape} with the {boundary} boundary: use boundary='unknown'"
            )
        circular = boundary == "circular"
        self.extended = not circular and boundary != "unknown"
        self.before = tuple(0 if circular else (k - 1) // 2 for k in kernel_size)
        self.after = tuple(0 if circular else k // 2 for k in kernel_size)
        self.reach = tuple(map(sum, zip(self.before, self.shape, self.after, strict=True)))
        self.grid = self.shape if circular else tuple(fast_size(n) for n in self.reach)

    def crop(self, x: Tensor) -> Tensor:
        """The observed part of the grid."""
        return window(x, self.shape, self.before)

    def embed(self, x: Tensor) -> Tensor:
        """An observed image on the grid, with zeros around it: the adjoint of `crop`."""
        if self.grid == self.shape:
            return x
        padding: list[int] = []
        for before, n, g in zip(self.before, self.shape, self.grid, strict=True):
            padding = [before, g - n - before, *padding]
        return F.pad(x, padding)

    def extend(self, x: Tensor) -> Tensor:
        """An image continued into the margin by the boundary rule, or by its edge if unknown."""
        if self.boundary == "circular":
            return x
        if self.boundary == "reflect":
            # On CUDA, torch's own has no deterministic gradient.
            for axis in range(-self.ndim, 0):
                before, after = self.before[axis], self.after[axis]
                head, tail = x.narrow(axis, 1, before), x.narrow(axis, -1 - after, after)
                x = torch.cat([head.flip(axis), x, tail.flip(axis)], axis)
            return x
        padding = [
            p for pair in zip(self.before[::-1], self.after[::-1], strict=True) for p in pair
        ]
        mode = {"zeros": "constant", "unknown": "replicate"}.get(self.boundary, self.boundary)
        return F.pad(x, padding, mode=mode)

    def fold(self, x: Tensor) -> Tensor:
        """The adjoint of `extend`: each pixel of the margin is added to the one that it copied."""
        if self.boundary in ("circular", "zeros"):
            return self.crop(x)
        for axis in range(-self.ndim, 0):
            before, n, after = self.before[axis], self.shape[axis], self.after[axis]
            head, tail = x.narrow(axis, 0, before), x.narrow(axis, before + n, after)
            x = x.narrow(axis, before, n).clone()
            if self.boundary == "reflect":
                x.narrow(axis, 1, before).add_(head.flip(axis))
                x.narrow(axis, n - 1 - after, after).add_(tail.flip(axis))
            else:
                x.narrow(axis, 0, 1).add_(head.sum(axis, keepdim=True))
                x.narrow(axis, n - 1, 1).add_(tail.sum(axis, keepdim=True))
        return x

    def fill(self, x: Tensor) -> Tensor:
        """An observed image on the whole grid, extended and then blended round without a seam."""
        x = self.extend(x)
        for axis in range(-self.ndim, 0):
            if gap := self.grid[axis] - self.reach[axis]:
                ramp = torch.arange(1, gap + 1, dtype=x.dtype, device=x.device) / (gap + 1)
                ramp = ramp.reshape(-1, *[1] * (-axis - 1))
                bridge = torch.lerp(x.narrow(axis, -1, 1), x.narrow(axis, 0, 1), ramp)
                x = torch.cat([x, bridge], axis)
        return x
