"""A field of kernels: one at the centre of each cell of a grid, and blends of them in between."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import torch
from torch import Tensor


@dataclass(frozen=True)
class KernelField:
    """Like a batch of kernels, it has a length and can be indexed by image.

    Attributes:
        kernels: `(B or 1, rows, columns, h, w)`.
        cell: The height and the width of a cell, in pixels.
        corner: Where the first cell begins. For a tile that is outside the image.
    """

    kernels: Tensor
    cell: tuple[float, ...]
    corner: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def over(cls, kernels: Tensor, shape: Sequence[int]) -> "KernelField":
        """The field whose cells divide an image of this shape evenly."""
        return cls(kernels, tuple(n / k for n, k in zip(shape, kernels.shape[1:3], strict=True)))

    def __len__(self) -> int:
        return len(self.kernels)

    def __getitem__(self, rows: slice | Tensor) -> "KernelField":
        return replace(self, kernels=self.kernels[rows])

    @property
    def shape(self) -> torch.Size:
        return self.kernels.shape

    def shares(self, axis: int, pixels: Tensor) -> Tensor:
        """For `pixels` `(..., n)` along an axis, the weight of each cell, `(..., n, cells)`."""
        cells = self.shape[1 + axis]
        place = ((pixels + 0.5 - self.corner[axis]) / self.cell[axis] - 0.5).clamp(0, cells - 1)
        return (1 - (place[..., None] - torch.arange(cells, device=pixels.device)).abs()).relu()

    def at(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The kernels `(B, n, m, h, w)` at the pixels in `rows` `(B, n)` and `columns` `(B, m)`."""
        down, across = self.shares(0, rows), self.shares(1, columns)
        return torch.einsum("bnr,bmc,brchw->bnmhw", down, across, self.kernels)

    def within(self, corner: Sequence[int], shape: Sequence[int]) -> "KernelField":
        """The field of a tile, without the cells that do not reach it."""
        kernels, corners = self.kernels, []
        for axis, (cell, cells) in enumerate(zip(self.cell, self.shape[1:3], strict=True)):
            start = corner[axis] - self.corner[axis]
            first = min(max(math.floor(start / cell - 0.5), 0), cells - 1)
            last = min(max(math.ceil((start + shape[axis]) / cell - 0.5), 0), cells - 1)
            kernels = kernels.narrow(1 + axis, first, last + 1 - first)
            corners.append(first * cell - start)
        return KernelField(kernels, self.cell, tuple(corners))


Kernels = Tensor | KernelField
"""What blurs a batch: a kernel or a field for each image, or one for all."""
KernelsT = TypeVar("KernelsT", bound=Kernels)


def as_channels(kernels: Kernels) -> Tensor:
    """Kernels `(B, C, ...)`, with the cells of a field as the channels."""
    return kernels if isinstance(kernels, Tensor) else kernels.kernels.flatten(1, 2)


def changed(kernels: KernelsT, change: Callable[[Tensor], Tensor]) -> KernelsT:
    """`change` of kernels `(B, C, ...)`, for which the cells of a field count as channels."""
    if isinstance(kernels, Tensor):
        return cast(KernelsT, change(kernels))
    cells = change(as_channels(kernels)).unflatten(1, kernels.shape[1:3])
    return cast(KernelsT, replace(kernels, kernels=cells))


def cell_centres(length: int, cells: int, like: Tensor) -> Tensor:
    """The pixels at the centres of equal cells along an axis."""
    return (torch.arange(cells, device=like.device).to(like) + 0.5) * (length / cells) - 0.5
