"""The network's finest level, in bands of rows.

Whole, its arrays are so large that the C library maps fresh pages for each of them, and on a CPU
that takes a third as long as the convolutions.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

Cut = Callable[[Tensor], Tensor]
"""Takes a band out of a plane of any scale."""

_PIXELS = 2**18


def in_bands(work: Callable[[Cut], Sequence[Tensor]], like: Tensor, cell: int) -> Sequence[Tensor]:
    """The planes that `work` makes for images `like` these. It may see one `cell` up and down."""
    rows = like.shape[2] // cell
    count = min(math.ceil(like[:, 0].numel() / _PIXELS), rows // 16) if like.is_cpu else 1
    if count <= 1:
        return work(lambda x: x)
    bands = []
    for first, last in pairwise(rows * n // count for n in range(count + 1)):
        top, bottom = max(first - 1, 0), min(last + 1, rows)
        planes = work(partial(_part, top, bottom, rows))
        bands.append([_part(first - top, last - top, bottom - top, x) for x in planes])
    return [torch.cat(parts, 2) for parts in zip(*bands, strict=True)]


def _part(first: int, last: int, rows: int, x: Tensor) -> Tensor:
    """From `first` to `last` of so many `rows` of cells. What is only a number is left whole."""
    scale = x.shape[2] // rows if x.ndim == 4 else 0
    return x[:, :, first * scale : last * scale] if scale else x
