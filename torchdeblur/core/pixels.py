"""Plain work on pixels: resizing, sampling, filling holes and dilating."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.batch import ratio

CELL = 8
"""Pixels a side of the squares in which local statistics are kept."""
_MOST_SHRINKING = 20


def resize(images: Tensor, shape: Sequence[int], mode: str = "bilinear") -> Tensor:
    """With antialiasing. CUDA refuses large factors, so those take several steps."""
    while tuple(images.shape[2:]) != tuple(shape):
        sizes = zip(images.shape[2:], shape, strict=True)
        nearer = [max(wanted, -(-given // _MOST_SHRINKING)) for given, wanted in sizes]
        images = F.interpolate(images, nearer, mode=mode, antialias=True)
    return images


def sized(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Cut off or padded with zeros, at the far ends of the last axes."""
    sizes = zip(shape[::-1], x.shape[::-1], strict=False)
    return F.pad(x, [pad for wanted, given in sizes for pad in (0, wanted - given)])


def wrapped(x: Tensor, corner: Sequence[int], shape: Sequence[int]) -> Tensor:
    """A window along the last axes of an image that repeats. It is a view if it lies inside."""
    if not shape:
        return x
    axis, start, length, parts = -len(shape), corner[0], shape[0], []
    while length > 0:
        start %= x.shape[axis]
        run = min(length, x.shape[axis] - start)
        parts.append(wrapped(x.narrow(axis, start, run), corner[1:], shape[1:]))
        start, length = 0, length - run
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def thinned(images: Tensor, pixels: int = 2**18) -> Tensor:
    """A view of about this many evenly spread pixels of each image, for statistics."""
    stride = max(1, round((images[0, 0].numel() / pixels) ** 0.5))
    return images[..., ::stride, ::stride]


def fill_holes(images: Tensor, mask: Tensor) -> Tensor:
    """Replace the pixels where `mask` is zero with the mean of the nearest trusted ones."""
    trusted = (mask > 0).expand(-1, -1, *images.shape[2:])
    known = trusted.to(images.dtype)
    if max(images.shape[2:]) == 1:
        return images * known
    count = _halved(known)
    coarse = fill_holes(ratio(_halved(images * known), count), count)
    mode = "bilinear" if images.ndim == 4 else "trilinear"
    return torch.where(trusted, images, F.interpolate(coarse, images.shape[2:], mode=mode))


def _halved(x: Tensor) -> Tensor:
    """Sums of twos, or along an odd side of threes. Not every device pools adaptively."""
    for axis in range(2, x.ndim):
        x = x.movedim(axis, -1)
        if x.shape[-1] % 2:
            x = F.pad(x, (1, 1))
            x = x[..., :-2:2] + x[..., 1::2] + x[..., 2::2]
        else:
            x = x[..., ::2] + x[..., 1::2]
        x = x.movedim(-1, axis)
    return x


def dilated(x: Tensor, size: int | Sequence[int]) -> Tensor:
    """The maximum over a window of odd `size` around each pixel, by doubling its span."""
    sides = [size] * (x.ndim - 2) if isinstance(size, int) else list(size)
    x = F.pad(x, [side // 2 for side in sides[::-1] for _ in range(2)], mode="replicate")
    for axis, side in enumerate(sides, start=2):
        span = 1
        while span < side:
            step = min(span, side - span)
            length = x.shape[axis] - step
            x, span = (
                torch.maximum(x.narrow(axis, 0, length), x.narrow(axis, step, length)),
                span + step,
            )
    return x


def shifts(x: Tensor, axis: int, steps: Sequence[int]) -> list[Tensor]:
    """For each step, the pixels that far along the axis, or the last ones before the edge."""
    reach, length = max(map(abs, steps)), x.shape[axis]
    shape = [*x.shape[:axis], reach, *x.shape[axis + 1 :]]
    before, after = (x.narrow(axis, end, 1).expand(shape) for end in (0, -1))
    extended = torch.cat([before, x, after], axis)
    return [extended.narrow(axis, reach + step, length) for step in steps]


def smoothed(x: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Under a Gaussian of these widths along the last axes. Mirrored ends keep all the light."""
    for axis, sigma in enumerate(sigmas, start=-len(sigmas)):
        length = x.shape[axis]
        reach = min(math.ceil(4 * sigma), length)
        weights = [math.exp(-0.5 * (n / (sigma + 1e-9)) ** 2) for n in range(-reach, reach + 1)]
        head, tail = (x.narrow(axis, end, reach).flip(axis) for end in (0, length - reach))
        extended, x = torch.cat([head, x, tail], axis), torch.zeros_like(x)
        for first, weight in enumerate(weights):
            x = x.add_(extended.narrow(axis, first, length), alpha=weight / sum(weights))
    return x


def box_mean(x: Tensor, size: int = 3) -> Tensor:
    """The mean over that part of the square about each value which lies in the frame."""
    return F.avg_pool2d(x, size, 1, size // 2, count_include_pad=False)


def closed(x: Tensor, size: int | Sequence[int]) -> Tensor:
    """With the dips filled that a window of this `size` cannot enter."""
    return -dilated(-dilated(x, size), size)
