"""Overlapping tiles, for images and volumes too large to restore at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ..operators.frame import window

_WIDEST_CALM = 96
"""Pixels beyond a kernel's width in which the ringing from a cut dies away."""
_STRIDE = 8
"""Tiles start at multiples of this, so that a network that works in cells sees the same ones."""


@dataclass(frozen=True)
class Span:
    """Along an axis of `length`, a tile reads `start` to `stop` and keeps `first` to `last`."""

    length: int
    start: int
    first: int
    last: int
    stop: int
    cuts: tuple[bool, bool]
    """Whether each end was cut from the image, and so is not subject to its boundary rule."""


@dataclass(frozen=True)
class Tile:
    spans: tuple[Span, ...]

    @property
    def corner(self) -> list[int]:
        return [span.start for span in self.spans]

    def read(self, x: Tensor) -> Tensor:
        """The tile's part of an image, or of a setting that has a value for each pixel."""
        for axis, span in enumerate(self.spans, start=-len(self.spans)):
            if x.ndim < 2 or x.ndim < -axis or x.shape[axis] != span.length:
                continue
            if span.start >= 0 and span.stop <= span.length:
                x = x.narrow(axis, span.start, span.stop - span.start)
            else:
                x = x.index_select(
                    axis, torch.arange(span.start, span.stop, device=x.device) % span.length
                )
        return x

    def uncut(self, like: Tensor, kernel_size: Sequence[int]) -> Tensor:
        """A mask without the pixels whose blur reaches across a cut."""
        mask = torch.ones_like(like[:, :1])
        for axis, (span, size) in enumerate(zip(self.spans, kernel_size, strict=True), start=2):
            mask.narrow(axis, 0, size // 2 * span.cuts[0]).zero_()
            rim = size // 2 * span.cuts[1]
            mask.narrow(axis, mask.shape[axis] - rim, rim).zero_()
        return mask

    def write(self, result: Tensor, restored: Tensor) -> None:
        shape = [span.last - span.first for span in self.spans]
        kept = window(restored, shape, [span.first - span.start for span in self.spans])
        window(result, shape, [span.first for span in self.spans]).copy_(kept)


def overlaps(kernel_size: Sequence[int]) -> list[int]:
    """How far a cut disturbs the result. A volume's margins cost more, so they are thinner."""
    flat = len(kernel_size) == 2
    return [size + (min(2 * size + 16, _WIDEST_CALM) if flat else 8) for size in kernel_size]


def tiles(
    shape: Sequence[int], kernel_size: Sequence[int], pixels: int, circular: bool
) -> list[Tile]:
    """Tiles of at most `pixels`, or larger ones where they would keep less than they overlap."""
    margins, counts = overlaps(kernel_size), [1] * len(shape)

    def extent(axis: int) -> int:
        return math.ceil(shape[axis] / counts[axis]) + 2 * margins[axis] * (counts[axis] > 1)

    axes = range(len(shape))
    while math.prod(map(extent, axes)) > pixels:
        divisible = [
            a
            for a in axes
            if shape[a] // (counts[a] + 1) >= margins[a] and shape[a] > 4 * margins[a]
        ]
        if not divisible:
            break
        counts[max(divisible, key=lambda a: shape[a] / counts[a] / margins[a])] += 1

    def span(axis: int, index: int) -> Span:
        length, margin = shape[axis], margins[axis] * (counts[axis] > 1)
        first, last = (length * n // counts[axis] for n in (index, index + 1))
        start, stop = (first - margin) // _STRIDE * _STRIDE, last + margin
        if circular:
            return Span(length, start, first, last, stop, (margin > 0, margin > 0))
        start, stop = max(start, 0), min(stop, length)
        return Span(length, start, first, last, stop, (start > 0, stop < length))

    return [
        Tile(spans) for spans in product(*([span(a, n) for n in range(counts[a])] for a in axes))
    ]
