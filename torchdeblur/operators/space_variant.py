"""Blur that changes across the image."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.images import Array, as_tensor
from ..core.pixels import dilated, sized
from ..solvers.batch import peak, ratio
from .blur import FramedOperator
from .field import KernelField
from .fourier import fast_size, fft, power
from .frame import Frame, window


class SpaceVariantBlur(FramedOperator):
    """Welk's eq. 2 from a grid of kernels: H x = Σᵢ wᵢ (kᵢ ∗ x), with its exact adjoint.

    The image is cut into equal cells, and each kernel holds at its cell's centre. The weights wᵢ
    blend bilinearly between centres and sum to one, so H 1 = 1 if the kernels are normalised. Each
    kernel is applied only where its weight is positive: the cost hardly grows with their number.

    Args:
        kernels: `(rows, columns, h, w)`, or `(B, rows, columns, h, w)` with a grid for each image.
            They are used as given.
        shape: The size of the blurred image, `(H, W)`.
        boundary: As for `Blur`.
    """

    def __init__(self, kernels: Array, shape: Sequence[int], boundary: str = "unknown") -> None:
        kernels = as_tensor(kernels, "grid of kernels")
        if kernels.ndim not in (4, 5) or len(shape) != 2 or kernels.numel() == 0:
            raise ValueError(
                "a grid of kernels is (rows, columns, h, w) or a batch of those, and blurs images "
                f"(H, W), not {tuple(kernels.shape)} and {tuple(shape)}"
            )
        super().__init__(Frame(shape, kernels.shape[-2:], boundary))
        self.cells = tuple(kernels.shape[-4:-2])
        # Stored states know the kernels as `patches.kernel`.
        self.patches = nn.Module()
        flat = kernels.reshape(-1, math.prod(self.cells), *kernels.shape[-2:])
        self.patches.register_buffer("kernel", flat)

    @property
    def kernels(self) -> Tensor:
        """The grids, `(B or 1, rows, columns, h, w)`."""
        return self.patches.get_buffer("kernel").unflatten(1, self.cells)

    def _prepared(self) -> "FieldBlur":
        shape = self.frame.shape
        return FieldBlur(KernelField.over(self.kernels, shape), shape, self.frame.boundary)

    def convolve(self, x: Tensor) -> Tensor:
        return self._prepared().convolve(x)

    def correlate(self, y: Tensor) -> Tensor:
        return self._prepared().correlate(y)


class _Band(NamedTuple):
    """Along one axis, where a row or a column of `cell`s acts, from `start` on the frame's reach.

    Its `weights` are the blend, and zero where the FFT wraps round.
    """

    cell: int
    start: int
    weights: Tensor

    def of(self, x: Tensor) -> Tensor:
        return x.narrow(-1, self.start, len(self.weights))


def _bands(axis: int, field: KernelField, pixels: int) -> list[_Band]:
    cell, cells, margin = field.cell[axis], field.shape[1 + axis], field.shape[3 + axis] - 1
    shares = field.shares(axis, torch.arange(pixels, device=field.kernels.device).to(field.kernels))
    centres = [field.corner[axis] + (n + 0.5) * cell for n in range(cells)]
    ends, bands = [0, *centres, pixels], []
    for n in range(cells):
        first, last = max(math.floor(ends[n]), 0), min(math.ceil(ends[n + 2]), pixels)
        if last > first:
            spare = fast_size(last - first + margin) - (last - first + margin)
            bands.append(_Band(n, first, F.pad(shares[first:last, n], (margin, spare))))
    return bands


class FieldBlur(FramedOperator):
    """The same blur as a solver uses it, with the kernels' spectra computed once.

    The image is cut and transformed along one axis at a time, so cells that lie above each other
    share half of the work, and the other half fits the cache.
    """

    def __init__(
        self, field: KernelField, shape: Sequence[int], boundary: str, *, whole_grid: bool = False
    ) -> None:
        super().__init__(Frame(shape, field.shape[3:], boundary), whole_grid)
        self.field = field
        self.rows, self.columns = (_bands(axis, field, shape[axis]) for axis in (0, 1))
        self.spectra = {
            (row.cell, column.cell): fft(
                field.kernels[:, row.cell, column.cell, None],
                (len(row.weights), len(column.weights)),
            ).mT.contiguous()
            for row in self.rows
            for column in self.columns
        }

    @property
    def kernel(self) -> Tensor:
        """The mean of the kernels, which is as wide as any."""
        return self.field.kernels.mean((1, 2))[:, None]

    def power(self) -> Tensor:
        """The most that any cell lets through, times the most that the cells pile onto a pixel."""
        sizes = zip(self.field.shape[3:], self.field.cell, strict=True)
        small, grid = (
            [fast_size(k + int(min(2 * cell, 8 * k))) for k, cell in sizes],
            self.frame.grid,
        )
        rows = (power(fft(row, small)).amax(1) for row in self.field.kernels.unbind(1))
        # The blend mixes neighbouring frequencies.
        most = dilated(torch.stack(list(rows), 1).amax(1, keepdim=True), 3)
        for axis, count in (2, grid[0]), (3, grid[1] // 2 + 1):
            length, whole = small[axis - 2], grid[axis - 2]
            nearest = (torch.arange(count, device=most.device) * length + whole // 2) // whole
            most = most.index_select(axis, nearest % length)
        coverage = self.correlate(self.frame.embed(most.new_ones(len(most), 1, *self.frame.shape)))
        return most * ratio(peak(coverage), peak(most).sqrt()).clamp_min(1)

    def convolve(self, x: Tensor) -> Tensor:
        size = self.field.shape[3:]
        if self.frame.boundary == "circular":
            x = F.pad(x, _margins(size), mode="circular")
        blurred = self._filtered(x, adjoint=False)
        return self.frame.embed(window(blurred, self.frame.shape, [n - 1 for n in size]))

    def correlate(self, y: Tensor) -> Tensor:
        (height, width), shape = self.field.shape[3:], self.frame.shape
        x = self._filtered(F.pad(self.frame.crop(y), (width - 1, 0, height - 1, 0)), adjoint=True)
        if self.frame.boundary != "circular":
            return sized(x, self.frame.grid)
        for axis, size in (2, height), (3, width):
            pixels = torch.arange(x.shape[axis], device=x.device) - (size - 1) // 2
            folded = x.new_zeros(*x.shape[:axis], shape[axis - 2], *x.shape[axis + 1 :])
            x = folded.index_add(axis, pixels % shape[axis - 2], x)
        return x

    def _filtered(self, x: Tensor, adjoint: bool) -> Tensor:
        """Overlap and save: the blend follows each filter, and in the adjoint precedes it."""
        ends = (max(b.start + len(b.weights) for b in bands) for bands in (self.rows, self.columns))
        x = sized(x.expand(max(len(x), len(self.field)), -1, -1, -1), list(ends))
        result = torch.zeros_like(x)
        for column in self.columns:
            half = torch.fft.rfft(column.of(x) * column.weights if adjoint else column.of(x)).mT
            half = half.contiguous()
            total = torch.zeros_like(half)
            for row in self.rows:
                cell, spectrum = row.of(half), self.spectra[row.cell, column.cell]
                if adjoint:
                    cell = torch.fft.ifft(torch.fft.fft(cell * row.weights) * spectrum.conj())
                else:
                    cell = torch.fft.ifft(torch.fft.fft(cell) * spectrum) * row.weights
                row.of(total).add_(cell)
            band = torch.fft.irfft(total.mT, len(column.weights))
            column.of(result).add_(band if adjoint else band * column.weights)
        return result


def _margins(size: Sequence[int]) -> list[int]:
    return [margin for n in size[::-1] for margin in ((n - 1) // 2, n // 2)]
