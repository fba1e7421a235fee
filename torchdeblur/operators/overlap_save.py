"""Convolution of a large image in blocks that stay in a CPU's cache."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from ..solvers.batch import is_plain
from .fourier import fast_size, filtered, transfer_function
from .frame import window

_BLOCK = 400
"""Pixels a side, at most."""
_LARGEST_KERNEL = 48
"""Pixels a side. With a larger one the overlaps cost more than the cache saves."""
_FEWEST_PIXELS = 2**21


def pays(x: Tensor, kernel: Tensor, grid: Sequence[int]) -> bool:
    """Only without gradients, since each block's would be as large as the image."""
    return (
        len(grid) == 2
        and min(grid) >= 2 * _BLOCK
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
    sides = [_side(*pair) for pair in zip(x.shape[-2:], margins, strict=True)]
    response = transfer_function(kernel, sides)
    response = response.conj_physical() if adjoint else response
    result = x.new_empty(torch.broadcast_shapes(x.shape, (*kernel.shape[:-2], 1, 1)))
    steps = [side - 2 * margin for side, margin in zip(sides, margins, strict=True)]
    starts = (range(0, n, step) for n, step in zip(x.shape[-2:], steps, strict=True))
    for corner in product(*starts):
        block = x
        for axis in -2, -1:
            block = _round_the_edge(block, axis, corner[axis] - margins[axis], sides[axis])
        block = filtered(block, response, sides)
        shape = [min(steps[axis], x.shape[axis] - corner[axis]) for axis in (-2, -1)]
        window(result, shape, corner).copy_(window(block, shape, margins))
    return result


def _side(length: int, margin: int) -> int:
    """Of the fewest blocks that cover this length."""
    count = math.ceil(length / (_BLOCK - 2 * margin))
    return fast_size(math.ceil(length / count) + 2 * margin)


def _round_the_edge(x: Tensor, axis: int, start: int, length: int) -> Tensor:
    start %= x.shape[axis]
    if (inside := x.shape[axis] - start) >= length:
        return x.narrow(axis, start, length)
    return torch.cat([x.narrow(axis, start, inside), x.narrow(axis, 0, length - inside)], axis)
