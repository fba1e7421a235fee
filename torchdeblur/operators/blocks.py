"""Work on a large image in overlapping blocks, which is quicker on a CPU.

The kernel is real, so one complex transform carries two blocks, as its real and imaginary parts.
That costs half as much as torch's real transforms of them. A picture's blocks also stay in the
cache. A volume's would be mostly overlap at that size, so it is only halved.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise, product
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.cache import cuts
from ..core.pixels import wrapped
from ..solvers.batch import is_plain
from .fourier import at_origin, fast_size, pair_filtered
from .frame import Frame, window

_SIDES = 256, 288, 320, 384, 448
"""Of a picture's block, in pixels. With more odd factors an FFT is slower."""
_LARGEST_KERNEL = 64
"""Pixels a side. With a larger one the overlaps cost more than the cache saves."""
_FEWEST_PIXELS = 2**21
"""In all passes together."""


def pay(kernel: Tensor, frame: Frame, *planes: Tensor, passes: int = 1) -> bool:
    """Only without gradients, since each block's would be as large as the image."""
    return (
        passes * math.prod(frame.grid) >= _FEWEST_PIXELS
        and kernel.dtype in (torch.float32, torch.float64)
        and all(x.shape[-frame.ndim :] == frame.grid and x.dtype == kernel.dtype for x in planes)
        and cuts(kernel)
        and all(map(is_plain, (kernel, *planes)))
        and bool(_shapes(kernel.shape[-frame.ndim :], frame))
    )


class _Span(NamedTuple):
    """Along an axis: a block's `start`, the part that it owns, and the part kept when joining."""

    start: int
    owned: slice
    kept: slice


class Blocks:
    """Each owns a part of what the `frame` sees, and has the margin that the kernel draws on."""

    def __init__(self, kernel: Tensor, frame: Frame) -> None:
        self.frame, self.size = frame, kernel.shape[-frame.ndim :]
        self.shape = min(_shapes(self.size, frame), key=self._work)
        self.spans = [self._spans(axis, side) for axis, side in enumerate(self.shape)]
        self.parts = list(product(*self.spans))
        self.response = torch.fft.fftn(at_origin(kernel, self.shape), self.shape, norm="forward")

    def convolve(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.response, self.shape)

    def correlate(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.response, self.shape, adjoint=True)

    def cut(self, x: Tensor) -> Iterator[Tensor]:
        """Pairs of blocks, `(..., *shape, 2)`, of an image on the grid."""
        return _paired(wrapped(x, [s.start for s in part], self.shape) for part in self.parts)

    def owned(self, x: Tensor) -> Iterator[Tensor]:
        """The same, with zeros around the part that each block owns."""

        def block(part: Sequence[_Span]) -> Tensor:
            padding: list[int] = []
            for (start, owned, _), side in zip(part, self.shape, strict=True):
                padding = [owned.start - start, start + side - owned.stop, *padding]
            return F.pad(_sliced(x, [span.owned for span in part]), padding)

        return _paired(map(block, self.parts))

    def joined(self, pairs: Iterable[Tensor]) -> Tensor:
        """The image that these would be cut from, with zeros beyond the frame's reach."""
        result, frame = None, self.frame
        for block, part in zip(self._unpaired(pairs), self.parts, strict=True):
            if result is None:
                result = block.new_empty(*block.shape[: -frame.ndim], *frame.grid)
            place = _sliced(result, [span.kept for span in part])
            corner = [span.kept.start - span.start for span in part]
            place.copy_(window(block, place.shape[-frame.ndim :], corner))
        assert result is not None
        for axis, reach in enumerate(frame.reach, start=-frame.ndim):
            result.narrow(axis, reach, result.shape[axis] - reach).zero_()
        return result

    def seams(self, pairs: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of each overlap, in the earlier block and in the later, axis by axis."""
        blocks = list(self._unpaired(pairs))
        for axis, spans in enumerate(self.spans, start=-self.frame.ndim):
            stride = math.prod(len(later) for later in self.spans[axis:][1:])
            width = 2 * (spans[0].owned.start - spans[0].start)
            for index, (block, part) in enumerate(zip(blocks, self.parts, strict=True)):
                last = part[axis] is spans[-1]
                if width and (not last or self.frame.boundary == "circular"):
                    other = blocks[index + stride * (1 - last * len(spans))]
                    step = part[axis].owned.stop - part[axis].owned.start
                    yield block.narrow(axis, step, width), other.narrow(axis, 0, width)

    def _unpaired(self, pairs: Iterable[Tensor]) -> Iterator[Tensor]:
        return islice((block for pair in pairs for block in pair.unbind(-1)), len(self.parts))

    def _spans(self, axis: int, side: int) -> list[_Span]:
        frame, margin = self.frame, self.size[axis] // 2
        if side == frame.grid[axis]:
            return [_Span(0, slice(0, side), slice(0, frame.reach[axis]))]
        count = math.ceil(frame.shape[axis] / (side - 2 * margin))
        owned = [frame.before[axis] + frame.shape[axis] * n // count for n in range(count + 1)]
        kept = 0, *owned[1:-1], frame.reach[axis]
        return [
            _Span(own[0] - margin, slice(*own), slice(*keep))
            for own, keep in zip(pairwise(owned), pairwise(kept), strict=True)
        ]

    def _work(self, shape: Sequence[int]) -> int:
        count = math.prod(len(self._spans(axis, side)) for axis, side in enumerate(shape))
        return (count + 1) // 2 * math.prod(shape)


def _shapes(size: Sequence[int], frame: Frame) -> list[tuple[int, ...]]:
    """Those that a block may have, for a kernel of this `size`."""
    if frame.ndim == 2:
        fits = min(frame.grid) >= _SIDES[-1] and max(size) <= _LARGEST_KERNEL
        return list(product(_SIDES, repeat=2)) if fits else []
    return [
        (*frame.grid[:axis], fast_size((length + 1) // 2 + taps), *frame.grid[axis + 1 :])
        for axis, (length, taps) in enumerate(zip(frame.shape, size, strict=True))
        if length >= 4 * taps
    ]


def _sliced(x: Tensor, slices: Sequence[slice]) -> Tensor:
    return window(x, [s.stop - s.start for s in slices], [s.start for s in slices])


def _paired(blocks: Iterator[Tensor]) -> Iterator[Tensor]:
    """An odd one is paired with zeros."""
    return (torch.view_as_real(torch.complex(x, next(blocks, x.new_zeros(())))) for x in blocks)
