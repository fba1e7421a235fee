"""Convolution of a large image in blocks that stay in a CPU's cache.

The kernel is real, so one complex transform carries two blocks, as its real and imaginary parts.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor

from ..solvers.batch import is_plain
from .fourier import at_origin
from .frame import window

_SIDES = 240, 256, 288, 300, 320, 360, 384, 400
"""Of a block, in pixels."""
_LARGEST_KERNEL = 64
"""Pixels a side. With a larger one the overlaps cost more than the cache saves."""
_FEWEST_PIXELS = 2**21


def pays(x: Tensor, kernel: Tensor, grid: Sequence[int]) -> bool:
    """Only without gradients, since each block's would be as large as the image."""
    return (
        len(grid) == 2
        and min(grid) >= 2 * _SIDES[-1]
        and math.prod(grid) >= _FEWEST_PIXELS
        and max(kernel.shape[-2:]) <= _LARGEST_KERNEL
        and x.shape[-2:] == tuple(grid)
        and x.dtype == kernel.dtype
        and is_plain(x)
        and is_plain(kernel)
    )


def convolved(x: Tensor, kernel: Tensor, adjoint: bool) -> Tensor:
    """The circular convolution, or its adjoint."""
    margins = [n // 2 for n in kernel.shape[-2:]]
    sides, steps = _layout(x.shape[-2:], margins)
    response = torch.fft.fft2(at_origin(kernel, sides), norm="forward")
    response = response.conj_physical_() if adjoint else response
    result = x.new_empty(torch.broadcast_shapes(x.shape, (*kernel.shape[:-2], 1, 1)))
    both = response.new_zeros(*result.shape[:-2], *sides)
    corners = list(product(*map(range, (0, 0), x.shape[-2:], steps)))
    for pair in (corners[n : n + 2] for n in range(0, len(corners), 2)):
        for corner, part in zip(pair, (both.real, both.imag), strict=False):
            runs = map(_runs, corner, margins, sides, x.shape[-2:])
            for (rows, from_rows), (columns, from_columns) in product(*runs):
                part[..., rows, columns] = x[..., from_rows, from_columns]
        done = torch.fft.ifft2(torch.fft.fft2(both).mul_(response), norm="forward")
        for (top, left), part in zip(pair, (done.real, done.imag), strict=False):
            place = result[..., top : top + steps[0], left : left + steps[1]]
            place.copy_(window(part, place.shape[-2:], margins))
    return result


def _layout(shape: Sequence[int], margins: Sequence[int]) -> tuple[list[int], list[int]]:
    """The sides of the blocks that cover an image with the least work, and their steps."""

    def steps(sides: Sequence[int]) -> list[int]:
        return [side - 2 * margin for side, margin in zip(sides, margins, strict=True)]

    def work(sides: Sequence[int]) -> int:
        blocks = math.prod(-(-n // step) for n, step in zip(shape, steps(sides), strict=True))
        return (blocks + 1) // 2 * math.prod(sides)

    sides = min(product(_SIDES, repeat=2), key=work)
    return list(sides), steps(sides)


def _runs(corner: int, margin: int, side: int, length: int) -> Iterator[tuple[slice, slice]]:
    """Along one axis, the parts of a block and of the image, which wraps round, that match."""
    start = (corner - margin) % length
    inside = min(length - start, side)
    yield slice(inside), slice(start, start + inside)
    if inside < side:
        yield slice(inside, side), slice(side - inside)
