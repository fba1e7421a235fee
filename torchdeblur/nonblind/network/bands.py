"""The network's finest level, in bands of rows.

Whole, its arrays are so large that the C library maps fresh pages for each of them, and on a CPU
that takes a third as long as the convolutions.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ...core.cache import piece

Bands = tuple[Tensor, ...]
"""A plane's rows, from the top down."""
Cut = Callable[[Tensor | Bands], Tensor]
"""Takes a band and its overlaps out of a plane of any scale."""


def in_bands(work: Callable[[Cut], Sequence[Tensor]], like: Tensor, cell: int) -> list[Bands]:
    """The planes that `work` makes for images `like` these. It may see one `cell` up and down."""
    rows = like.shape[2] // cell
    count = min(math.ceil(rows / piece(like, rows, like[:, 0].numel() // rows)), rows // 16)
    if count <= 1:
        return [(x,) for x in work(whole)]
    bands = []
    for first, last in pairwise(rows * n // count for n in range(count + 1)):
        top, bottom = max(first - 1, 0), min(last + 1, rows)
        planes = work(partial(_part, top, bottom, rows))
        bands.append([_part(first - top, last - top, bottom - top, x) for x in planes])
    return list(zip(*bands, strict=True))


def whole(plane: Tensor | Bands) -> Tensor:
    if isinstance(plane, Tensor):
        return plane
    return plane[0] if len(plane) == 1 else torch.cat(plane, 2)


def _part(first: int, last: int, rows: int, plane: Tensor | Bands) -> Tensor:
    """From `first` to `last` of so many `rows` of cells. What is only a number is left as it is."""
    bands = (plane,) if isinstance(plane, Tensor) else plane
    heights = [band.shape[2] if band.ndim == 4 else 0 for band in bands]
    scale, tops = sum(heights) // rows, accumulate(heights, initial=0)
    if not scale:
        return bands[0]
    parts = (
        band[:, :, max(first * scale - top, 0) : max(last * scale - top, 0)]
        for band, top in zip(bands, tops, strict=False)
    )
    return whole(tuple(part for part in parts if part.shape[2]))
