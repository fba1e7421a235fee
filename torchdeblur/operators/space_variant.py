"""Blur that changes across the image."""

import math
from collections.abc import Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.cache import piece
from ..core.images import Array, as_tensor
from ..core.pixels import dilated, sized
from ..solvers.batch import peak, ratio
from .blur import FramedOperator
from .field import KernelField, as_channels
from .fourier import complex_filtered, fast_size, fft, ifft, power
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
        if isinstance(kernels, nn.Parameter):
            self.patches.kernel = kernels
        else:
            flat = kernels.reshape(-1, math.prod(self.cells), *kernels.shape[-2:])
            self.patches.register_buffer("kernel", flat)

    @property
    def kernels(self) -> Tensor:
        """The grids, `(B or 1, rows, columns, h, w)`."""
        taps = cast(Tensor, self.patches.kernel)
        return taps.reshape(-1, *self.cells, *taps.shape[-2:])

    def _prepared(self) -> "FieldBlur":
        shape = self.frame.shape
        return FieldBlur(KernelField.over(self.kernels, shape), shape, self.frame.boundary)

    def convolve(self, x: Tensor) -> Tensor:
        return self._prepared().convolve(x)

    def correlate(self, y: Tensor) -> Tensor:
        return self._prepared().correlate(y)


class _Bands:
    """Along one axis, the stretches of the frame's reach on which the rows or columns of cells act.

    They have one `length` and are a `hop` apart, so that all can be transformed at once.

    Attributes:
        cells: The cells that reach the image.
        start: Where the first stretch begins, which is at zero or before it.
        weights: `(bands, length)`: the blend, and zero where the FFT wraps round.
    """

    def __init__(self, axis: int, field: KernelField, pixels: int) -> None:
        cell, count, margin = field.cell[axis], field.shape[1 + axis], field.shape[3 + axis] - 1
        ends = [0, *(field.corner[axis] + (n + 0.5) * cell for n in range(count)), pixels]
        spans = [
            (n, max(math.floor(ends[n]), 0), min(math.ceil(ends[n + 2]), pixels))
            for n in range(count)
        ]
        cells, firsts, lasts = zip(*(span for span in spans if span[2] > span[1]), strict=True)

        def cover(hop: int) -> tuple[int, int, int]:
            start = min(first - n * hop for n, first in enumerate(firsts))
            return max(last - n * hop for n, last in enumerate(lasts)) - start, hop, start

        hops = max(round(cell), 1), max(firsts[-1] // max(len(cells) - 1, 1), 1)
        length, self.hop, self.start = min(map(cover, hops))
        self.cells, self.length = slice(cells[0], cells[-1] + 1), fast_size(length + margin)
        self.end = self.start + (len(cells) - 1) * self.hop + self.length
        places = torch.arange(self.start - margin, self.end - margin, device=field.kernels.device)
        shares = field.shares(axis, places.to(field.kernels))[:, self.cells]
        shares = shares * ((places >= 0) & (places < pixels))[:, None]
        weights = shares.unfold(0, self.length, self.hop).diagonal().T
        self.weights = F.pad(weights[:, margin:], (margin, 0))

    def cut(self, x: Tensor) -> Tensor:
        """From the last axis to `(..., bands, length)`."""
        return x.unfold(-1, self.length, self.hop)

    def add(self, total: Tensor, bands: Tensor) -> None:
        """The adjoint of `cut`, in place. Stretches that do not overlap are added together."""
        stride = math.ceil(self.length / self.hop)
        for first in range(min(stride, bands.shape[-2])):
            own = bands[..., first::stride, :]
            end = first * self.hop + (own.shape[-2] - 1) * stride * self.hop + self.length
            step = stride * self.hop
            total[..., first * self.hop : end].unfold(-1, self.length, step).add_(own)


class FieldBlur(FramedOperator):
    """The same blur as a solver uses it, with the kernels' spectra computed once.

    The image is cut and transformed along one axis at a time, so cells that lie above each other
    share half of the work. A CPU takes a few columns of cells at a time, which fit its cache.
    """

    def __init__(
        self, field: KernelField, shape: Sequence[int], boundary: str, *, whole_grid: bool = False
    ) -> None:
        super().__init__(Frame(shape, field.shape[3:], boundary), whole_grid)
        self.field = field
        self.rows, self.columns = (_Bands(axis, field, shape[axis]) for axis in (0, 1))
        kernels = field.kernels[:, self.rows.cells, self.columns.cells]
        spectra = fft(kernels / self.rows.length, (self.rows.length, self.columns.length))
        # Image, channel, column, frequency across, row, frequency down.
        self.spectra = spectra.permute(0, 2, 4, 1, 3)[:, None].contiguous()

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
        cells = as_channels(self.field)
        parts = cells.split(piece(cells, cells.shape[1], len(cells) * math.prod(small)), 1)
        rows = (power(fft(part, small)).amax(1) for part in parts)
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
        rows, columns, (height, width) = self.rows, self.columns, x.shape[2:]
        x = x.expand(max(len(x), len(self.field)), -1, -1, -1)
        x = F.pad(x, (-columns.start, columns.end - width, -rows.start, rows.end - height))
        result, count = torch.zeros_like(x), len(columns.weights)
        step = piece(x, count, x[..., : columns.length].numel())
        down, across = [rows.length], [columns.length]
        for first in range(0, count, step):
            own = slice(first, first + step)
            bands, blend = columns.cut(x)[..., own, :], columns.weights[own]
            half = fft(bands * blend if adjoint else bands, across).movedim(2, 4).contiguous()
            cells, spectra = rows.cut(half), self.spectra[:, :, own]
            if adjoint:
                cells = complex_filtered(cells * rows.weights, spectra.conj(), down)
            else:
                cells = complex_filtered(cells, spectra, down).mul_(rows.weights)
            rows.add(total := torch.zeros_like(half), cells)
            bands = ifft(total.movedim(4, 2), across, spent=True)
            columns.add(result[..., first * columns.hop :], bands if adjoint else bands * blend)
        return result[..., -rows.start :, -columns.start :]


def _margins(size: Sequence[int]) -> list[int]:
    return [margin for n in size[::-1] for margin in ((n - 1) // 2, n // 2)]
