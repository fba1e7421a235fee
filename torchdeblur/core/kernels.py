"""Kernels as the caller gives them, to `(B or 1, C or 1, ...)` floats."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers.batch import readable
from .images import Array, as_tensor, refuse_transforms
from .names import option
from .resampling import taps

_NEGLIGIBLE = 1e-4
"""Of a kernel's sum. The noise of a measured PSF often dips below zero by less."""


def as_kernels(kernel: Array, ndim: int, images: Tensor | None = None) -> Tensor:
    k = as_tensor(kernel, "kernel")
    shape, space = tuple(k.shape), "h, w" if ndim == 2 else "d, h, w"
    if (
        ndim == 2
        and k.ndim == 3
        and images is not None
        and 1 < len(k) == len(images) != images.shape[1]
    ):
        # As a `DataLoader` collates them.
        k = k[:, None]
    if ndim == 2 and k.ndim == 3:
        raise ValueError(
            f"a kernel of shape {shape} has two readings: if its first axis is a depth, pass "
            f"{option('ndim', 3)}; if it counts images or channels, reshape it to (B, 1, h, w) or "
            "(1, C, h, w)"
        )
    if k.ndim not in (ndim, ndim + 2) or k.numel() == 0:
        raise ValueError(
            f"the kernel has shape {shape}, not ({space}) or (B or 1, C or 1, {space})"
        )
    k = k[(None,) * (ndim + 2 - k.ndim)]
    if images is not None:
        if k.shape[0] not in (1, images.shape[0]) or k.shape[1] not in (1, images.shape[1]):
            raise ValueError(
                f"a kernel of shape {shape} does not fit {images.shape[0]} image(s) "
                f"with {images.shape[1]} channel(s)"
            )
        k = k.to(images.device, images.dtype)
    if readable(k):
        refuse_transforms(k)
        if not k.isfinite().all():
            raise ValueError("the kernel holds NaN or infinity")
        if not (mass(k) > 1e-6 * mass(k.abs())).all():
            raise ValueError("the kernel is all zeros, or its sum is zero or negative")
    return k


def as_fields(grids: Tensor, images: Tensor) -> Tensor:
    """Grids of kernels `(B or 1, rows, columns, h, w)`, checked against the images."""
    if len(grids) not in (1, len(images)):
        raise ValueError(f"{len(grids)} grids of kernels do not fit {len(images)} image(s)")
    return as_kernels(grids.flatten(1, 2), 2).to(images).view(grids.shape)


def mass(kernels: Tensor) -> Tensor:
    return kernels.sum(tuple(range(2, kernels.ndim)), keepdim=True)


def normalised(kernels: Tensor) -> Tensor:
    return kernels / mass(kernels)


class Moments(NamedTuple):
    """A kernel's centre of mass, from its window's middle, and its variances and covariance."""

    y: Tensor
    x: Tensor
    yy: Tensor
    xx: Tensor
    xy: Tensor


def moments(kernels: Tensor) -> Moments:
    """Each `(B, C, 1, 1)`, for kernels of two axes that sum to one."""
    rows, columns = taps(kernels.shape[2], kernels)[:, None], taps(kernels.shape[3], kernels)
    y, x = mass(kernels * rows), mass(kernels * columns)
    down, across = rows - y, columns - x
    products = down * down, across * across, down * across
    return Moments(y, x, *(mass(kernels * z) for z in products))


def spread(kernels: Tensor) -> Tensor:
    """The mean squared distance of the taps from their centre of mass."""
    own = moments(kernels)
    return (own.yy + own.xx).relu()


def without_negative_taps(kernels: Tensor) -> Tensor:
    if readable(kernels):
        if not (kernels < 0).any():
            return kernels
        if (mass(kernels.clamp_max(0)) < -_NEGLIGIBLE * mass(kernels)).any():
            message = "this method needs a non-negative kernel: its negative values were clipped"
            warnings.warn(message, stacklevel=2)
    # A clamp would give the taps that are exactly zero no gradient.
    return normalised(kernels.masked_fill(kernels < 0, 0)) * mass(kernels)


def tight_sizes(kernels: Tensor) -> Tensor:
    """For each kernel, the smallest size that holds its non-zero taps about the same centre."""
    sizes = []
    for axis in range(2, kernels.ndim):
        length = kernels.shape[axis]
        used = (kernels != 0).movedim(axis, 1).flatten(2).any(2)
        offset = torch.arange(length, device=kernels.device) - length // 2
        needed = torch.where(offset < 0, -2 * offset, 2 * offset + 1)
        sizes.append((needed * used).amax(1))
    return torch.stack(sizes, 1)


def own_side(kernel: Tensor) -> int:
    """The side of the smallest odd square that holds all the kernels."""
    return int(tight_sizes(kernel.reshape(-1, 1, *kernel.shape[-2:])).max()) | 1


def in_own_window(kernel: Tensor) -> Tensor:
    """Kernels in that square, without the zeros around it."""
    side = own_side(kernel)
    return resized_window(kernel, (side, side))


def resized_window(kernels: Tensor, size: tuple[int, ...] | list[int]) -> Tensor:
    """The same kernels in a smaller or larger window, their centres kept."""
    padding: list[int] = []
    for old, new in zip(kernels.shape[-len(size) :], size, strict=True):
        before = new // 2 - old // 2
        padding = [before, new - old - before, *padding]
    return torch.nn.functional.pad(kernels, padding)


def in_one_window(kernels: Sequence[Tensor], ndim: int) -> Tensor:
    """Kernels of several sizes, stacked about their centres."""
    size = [max(kernel.shape[axis] for kernel in kernels) for axis in range(-ndim, 0)]
    return torch.stack([resized_window(kernel, size) for kernel in kernels])
