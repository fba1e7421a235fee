"""Blur that changes across the image."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.images import Array, as_tensor
from .blur import Blur, FramedOperator
from .frame import Frame


class SpaceVariantBlur(FramedOperator):
    """Welk's eq. 2 from a grid of kernels: H x = Σᵢ wᵢ (kᵢ ∗ x), with its exact adjoint.

    The image is cut into equal cells, and each kernel holds at its cell's centre. The weights wᵢ
    blend bilinearly between centres and sum to one, so H 1 = 1 if the kernels are normalised. Each
    kernel is applied only where its weight is positive: the cost hardly grows with their number.

    Args:
        kernels: `(rows, columns, h, w)`, used as given.
        shape: The size of the blurred image, `(H, W)`.
        boundary: As for `Blur`.
    """

    blend: Tensor
    rows_read: Tensor
    columns_read: Tensor
    rows_written: Tensor
    columns_written: Tensor

    def __init__(self, kernels: Array, shape: Sequence[int], boundary: str = "unknown") -> None:
        kernels = as_tensor(kernels, "grid of kernels")
        if kernels.ndim != 4 or len(shape) != 2:
            raise ValueError(
                f"a grid of kernels is (rows, columns, h, w) and blurs images (H, W), "
                f"not {tuple(kernels.shape)} and {tuple(shape)}"
            )
        super().__init__(Frame(shape, kernels.shape[2:], boundary))
        self.cells = tuple(kernels.shape[:2])
        weights = []
        for axis, name in enumerate(["rows", "columns"]):
            written, weight = _patches(shape[axis], self.cells[axis], kernels)
            size = kernels.shape[2 + axis]
            first = written[:, :1] + self.frame.before[axis] - (size - 1) // 2
            span = torch.arange(written.shape[1] + size - 1, device=kernels.device)
            read = (first + span) % self.frame.reach[axis]
            self.register_buffer(f"{name}_read", read.flatten(), persistent=False)
            self.register_buffer(f"{name}_written", written.flatten(), persistent=False)
            weights.append(weight)
        blend = weights[0][:, None, :, None] * weights[1][:, None]
        self.register_buffer("blend", blend.flatten(0, 1), persistent=False)
        self.patches = Blur(kernels.flatten(0, 1)[None], blend.shape[2:])

    def convolve(self, x: Tensor) -> Tensor:
        pieces = self.patches(self._cut(x, self.rows_read, self.columns_read)) * self.blend
        image = self._paste(pieces, self.rows_written, self.columns_written, self.frame.shape)
        return self.frame.embed(image.unflatten(0, x.shape[:2]))

    def correlate(self, y: Tensor) -> Tensor:
        pieces = self._cut(self.frame.crop(y), self.rows_written, self.columns_written)
        pieces = self.patches.adjoint(pieces * self.blend)
        image = self._paste(pieces, self.rows_read, self.columns_read, self.frame.reach)
        return image.unflatten(0, y.shape[:2])

    def _cut(self, x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        x = x.flatten(0, 1).index_select(1, rows).index_select(2, columns)
        x = x.unflatten(2, (self.cells[1], -1)).unflatten(1, (self.cells[0], -1))
        return x.transpose(2, 3).flatten(1, 2)

    def _paste(self, pieces: Tensor, rows: Tensor, columns: Tensor, shape: Sequence[int]) -> Tensor:
        x = pieces.unflatten(1, self.cells).transpose(2, 3).flatten(3).flatten(1, 2)
        x = x.new_zeros(*x.shape[:2], shape[1]).index_add(2, columns, x)
        return x.new_zeros(x.shape[0], *shape).index_add(1, rows, x)


def _patches(length: int, cells: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Along one axis, the pixels that each cell's kernel reaches, and its weight at each."""
    cell = length / cells
    size = min(length, math.ceil(2 * cell) + 1)
    starts = [min(max(math.floor((i - 0.5) * cell), 0), length - size) for i in range(cells)]
    pixels = torch.tensor(starts, device=like.device)[:, None] + torch.arange(
        size, device=like.device
    )
    position = ((pixels.to(like.dtype) + 0.5) / cell - 0.5).clamp(0, cells - 1)
    centres = torch.arange(cells, device=like.device)[:, None]
    return pixels, (1 - (position - centres).abs()).clamp_min(0)
