"""The size of the blur is not known, so a kernel's window follows its path up the pyramid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...solvers.batch import along_batch, total
from ..islands import without_islands
from ..kernel_step import project
from ..pyramid import RATIO, depth_for, support
from .light import shape_at
from .tuning import TUNING


class Limits(NamedTuple):
    """The `shape` that is searched, the `size` of window given if any, and a field's `cells`.

    A search that is `trusting` follows a path of any length without testing it for echoes.
    """

    shape: tuple[int, ...]
    size: tuple[int, ...] | None
    cells: list[int]
    trusting: bool = False

    @property
    def depth(self) -> int:
        """The coarsest level."""
        if self.size is not None:
            return depth_for(self.size, TUNING.smallest_window)
        return max(int(math.log(min(self.shape) / TUNING.smallest_image, RATIO)), 0)

    def suspects(self, extents: Tensor, depth: int) -> Tensor:
        """Whether paths that are this long at this level may be the scene's echoes."""
        least = max(TUNING.suspect_extent / RATIO**depth, TUNING.lasting_extent)
        return (extents > least) & (self.size is None and not self.trusting)

    def largest_window(self, depth: int) -> int:
        short = min(shape_at(self.shape, depth))
        fitting = int(short / TUNING.windows_a_side)
        if self.size is None:
            return fitting | 1
        given = max(self.size) / RATIO**depth
        return min(
            max(math.ceil(given), min(int(TUNING.window_room * given), fitting)) | 1,
            (short - 1) | 1,
        )


def grid_of(shape: tuple[int, ...], cells: int) -> list[int]:
    """Rows and columns that make about this many cells, nearly square."""
    side = math.sqrt(math.prod(shape) / cells)
    return [max(round(n / side), 1) for n in shape]


def extent(kernel: Tensor) -> Tensor:
    """The longer side of each kernel's path, `(B,)`."""
    return _span(_path(kernel))


def firm_extent(kernel: Tensor) -> Tensor:
    """The same without a faint island far from the rest, as a periodic scene leaves."""
    share, most = TUNING.bulk
    return extent(kernel).minimum(most * _span(kernel, share))


def window_for(extents: Tensor) -> Tensor:
    """The first of the usual windows that leaves a path of each extent room to grow, or zero."""
    sides = torch.tensor([*TUNING.windows, 0], device=extents.device)
    return sides[torch.bucketize(extents + 2 * _reach(extents), sides[:-1].to(extents))]


def within_reach(kernel: Tensor) -> Tensor:
    """One at the taps that each kernel may grow into at this level. Far ones would catch echoes."""
    path = _path(kernel)
    reach = along_batch(_reach(_span(path)), kernel)
    taps = (torch.arange(n, device=kernel.device) for n in kernel.shape[2:])
    rows, columns = (((n[:, None] - n).abs() <= reach).to(kernel.dtype) for n in taps)
    return (rows @ path @ columns).sign()


def typical_tap(kernel: Tensor) -> Tensor:
    """The geometric mean, by mass. Unlike the plain mean it is not set by where the hand dwelt."""
    return total(kernel * (kernel + TINY).log()).exp()


def _path(kernel: Tensor) -> Tensor:
    bright = project(kernel, TUNING.bright_tap * typical_tap(kernel))
    return without_islands(bright, TUNING.path_island)


def _span(path: Tensor, share: float = 0.01) -> Tensor:
    return torch.stack([last - first + 1 for first, last in support(path, share)]).amax(0).flatten()


def _reach(extents: Tensor) -> Tensor:
    pixels, share = TUNING.reach
    return (pixels + share * extents).clamp_min(TUNING.least_reach)
