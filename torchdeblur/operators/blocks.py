"""Work on a large image in overlapping blocks that stay in a CPU's cache.

The kernel is real, so one complex transform carries two blocks, as its real and imaginary parts.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise, product

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.pixels import wrapped
from ..solvers.batch import is_plain
from .fourier import at_origin, pair_filtered
from .frame import Frame, window

_SIDES = 256, 288, 320, 384, 448
"""Of a block, in pixels. With more odd factors an FFT is slower."""
_LARGEST_KERNEL = 64
"""Pixels a side. With a larger one the overlaps cost more than the cache saves."""
_FEWEST_PIXELS = 2**21
"""In all passes together."""


def pay(kernel: Tensor, grid: Sequence[int], *planes: Tensor, passes: int = 1) -> bool:
    """Only without gradients, since each block's would be as large as the image."""
    return (
        len(grid) == 2
        and min(grid) >= _SIDES[-1]
        and passes * math.prod(grid) >= _FEWEST_PIXELS
        and max(kernel.shape[-2:]) <= _LARGEST_KERNEL
        and kernel.dtype in (torch.float32, torch.float64)
        and all(x.shape[-2:] == tuple(grid) and x.dtype == kernel.dtype for x in planes)
        and all(map(is_plain, (kernel, *planes)))
    )


class Blocks:
    """Each owns a part of what the `frame` sees, and has the margin that the kernel draws on."""

    def __init__(self, kernel: Tensor, frame: Frame) -> None:
        self.frame, self.margins = frame, [n // 2 for n in kernel.shape[-2:]]
        self.sides = min(product(_SIDES, repeat=2), key=self._work)
        self.counts = self._counts(self.sides)
        self.borders = [
            [first + length * n // count for n in range(count + 1)]
            for first, length, count in zip(frame.before, frame.shape, self.counts, strict=True)
        ]
        self.parts = list(product(*map(pairwise, self.borders)))
        self.response = torch.fft.fft2(at_origin(kernel, self.sides), norm="forward")

    def convolve(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.response)

    def correlate(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.response, adjoint=True)

    def cut(self, x: Tensor) -> Iterator[Tensor]:
        """Pairs of blocks, `(..., rows, columns, 2)`, of an image on the grid."""
        up, left = self.margins
        corners = ((rows[0] - up, columns[0] - left) for rows, columns in self.parts)
        return _paired(wrapped(x, corner, self.sides) for corner in corners)

    def owned(self, x: Tensor) -> Iterator[Tensor]:
        """The same, with zeros around the part that each block owns."""
        (up, left), (height, width) = self.margins, self.sides
        parts = (x[..., slice(*rows), slice(*columns)] for rows, columns in self.parts)
        return _paired(
            F.pad(p, (left, width - left - p.shape[-1], up, height - up - p.shape[-2]))
            for p in parts
        )

    def joined(self, pairs: Iterable[Tensor]) -> Tensor:
        """The image that these would be cut from, with zeros beyond the frame's reach."""
        result, reach, (up, left) = None, self.frame.reach, self.margins
        kept = product(
            *(pairwise([0, *b[1:-1], n]) for b, n in zip(self.borders, reach, strict=True))
        )
        blocks = zip(self._unpaired(pairs), self.parts, kept, strict=True)
        for block, (own_rows, own_columns), (rows, columns) in blocks:
            if result is None:
                result = block.new_empty(*block.shape[:-2], *self.frame.grid)
            place = result[..., slice(*rows), slice(*columns)]
            corner = up + rows[0] - own_rows[0], left + columns[0] - own_columns[0]
            place.copy_(window(block, place.shape[-2:], corner))
        assert result is not None
        result[..., reach[0] :, :] = result[..., reach[1] :] = 0
        return result

    def seams(self, pairs: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of each overlap, in the earlier block and in the later: first down, then across."""
        blocks, across = list(self._unpaired(pairs)), self.counts[1]
        columns = [blocks[first::across] for first in range(across)]
        rows = [blocks[first : first + across] for first in range(0, len(blocks), across)]
        for axis, lines in (-2, columns), (-1, rows):
            width, borders = 2 * self.margins[axis], self.borders[axis]
            for line in lines:
                ring = [*line, line[0]] if self.frame.boundary == "circular" else line
                for n, (before, after) in enumerate(pairwise(ring)):
                    step = borders[n + 1] - borders[n]
                    yield before.narrow(axis, step, width), after.narrow(axis, 0, width)

    def _unpaired(self, pairs: Iterable[Tensor]) -> Iterator[Tensor]:
        return islice((block for pair in pairs for block in pair.unbind(-1)), len(self.parts))

    def _counts(self, sides: Sequence[int]) -> list[int]:
        sizes = zip(self.frame.shape, sides, self.margins, strict=True)
        return [math.ceil(length / (side - 2 * margin)) for length, side, margin in sizes]

    def _work(self, sides: Sequence[int]) -> int:
        return (math.prod(self._counts(sides)) + 1) // 2 * math.prod(sides)


def _paired(blocks: Iterator[Tensor]) -> Iterator[Tensor]:
    """An odd one is paired with zeros."""
    return (torch.view_as_real(torch.complex(x, next(blocks, x.new_zeros(())))) for x in blocks)
