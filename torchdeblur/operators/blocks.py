"""Work on a large image in blocks that stay in a CPU's cache: overlap and save.

The kernel is real, so one complex transform carries two blocks, as its real and imaginary parts.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise, product

import torch
from torch import Tensor

from ..core.pixels import wrapped
from ..solvers.batch import is_plain
from .fourier import at_origin, pair_filtered
from .frame import window

_SIDES = 320, 360, 384, 400, 432, 480, 540, 576, 600
"""Of a block, in pixels."""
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
    """Of a periodic `grid`, with overlaps for work that applies the kernel in so many `passes`.

    If only a corner of the grid is `needed`, they cover no more, and take it for the period.
    """

    def __init__(
        self, kernel: Tensor, grid: Sequence[int], passes: int = 1, needed: Sequence[int] = ()
    ) -> None:
        self.grid, self.needed = grid, needed or grid
        self.margins = [passes * (n // 2) for n in kernel.shape[-2:]]
        self.sides = min(product(_SIDES, repeat=2), key=self._work)
        self.steps = self._steps(self.sides)
        self.corners = list(product(*map(range, (0, 0), self.needed, self.steps)))
        self.response = torch.fft.fft2(at_origin(kernel, self.sides), norm="forward")

    def convolve(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.response)

    def correlate(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.response, adjoint=True)

    def cut(self, x: Tensor) -> Iterator[Tensor]:
        """Pairs of blocks, `(..., rows, columns, 2)`. An odd one is paired with zeros."""
        blocks = (self._block(window(x, self.needed), corner) for corner in self.corners)
        zero = x.new_zeros(())
        return (torch.view_as_real(torch.complex(one, next(blocks, zero))) for one in blocks)

    def joined(self, pairs: Iterable[Tensor]) -> Tensor:
        """The image that these would be cut from, with zeros where it is not needed."""
        result = None
        for (top, left), block in zip(self.corners, self._unpaired(pairs), strict=True):
            result = block.new_empty(*block.shape[:-2], *self.grid) if result is None else result
            place = result[..., top : top + self.steps[0], left : left + self.steps[1]]
            place.copy_(window(block, place.shape[-2:], self.margins))
        assert result is not None
        result[..., self.needed[0] :, :] = result[..., self.needed[1] :] = 0
        return result

    def mend(self, pairs: Iterable[Tensor]) -> None:
        """Renew the overlaps in place, which is quicker than to join the blocks and cut again."""
        blocks, across = list(self._unpaired(pairs)), -(-self.needed[1] // self.steps[1])
        for first in range(across):
            self._mend_line(blocks[first::across], -2)
        for first in range(0, len(blocks), across):
            self._mend_line(blocks[first : first + across], -1)

    def _mend_line(self, line: Sequence[Tensor], axis: int) -> None:
        step, margin = self.steps[axis], self.margins[axis]
        # The last block reaches round into the first, and may draw on overlaps just mended.
        shifts = [step] * (len(line) - 1) + [self.needed[axis] - (len(line) - 1) * step]
        for (before, after), shift in zip(pairwise([*line, line[0]]), shifts, strict=True):
            after.narrow(axis, 0, margin).copy_(before.narrow(axis, shift, margin))
            tail = after.narrow(axis, margin + step - shift, margin)
            before.narrow(axis, margin + step, margin).copy_(tail)

    def _unpaired(self, pairs: Iterable[Tensor]) -> Iterator[Tensor]:
        return islice((block for pair in pairs for block in pair.unbind(-1)), len(self.corners))

    def _steps(self, sides: Sequence[int]) -> list[int]:
        return [side - 2 * margin for side, margin in zip(sides, self.margins, strict=True)]

    def _work(self, sides: Sequence[int]) -> int:
        lengths = zip(self.needed, self._steps(sides), strict=True)
        return (math.prod(-(-n // step) for n, step in lengths) + 1) // 2 * math.prod(sides)

    def _block(self, x: Tensor, corner: Sequence[int]) -> Tensor:
        return wrapped(x, [n - m for n, m in zip(corner, self.margins, strict=True)], self.sides)
