"""Kernel shapes. Each sums to one and is differentiable in its tensor arguments.

Numbers give a kernel `(size, size)`. Tensors `(B,)` give `(B, 1, size, size)`.
"""

import math

import torch
from torch import Tensor

from ..core.settings import count
from ..solvers.batch import readable


def gaussian_kernel(size: int, sigma: float | Tensor) -> Tensor:
    """A Gaussian with a standard deviation of `sigma` pixels."""
    # Written out because kornia's centres even sizes between two pixels.
    width = _positive("sigma", sigma)[..., None, None]
    return _finish((-0.5 * (_distances(size, width) / width).square()).exp())


def disk_kernel(size: int, radius: float | Tensor) -> Tensor:
    """The blur of a lens out of focus: a disk whose edge is one pixel soft."""
    edge = _positive("radius", radius)[..., None, None]
    return _finish((edge + 0.5 - _distances(size, edge)).clamp(0, 1))


def motion_kernel(size: int, length: float | Tensor, angle: float | Tensor = 0.0) -> Tensor:
    """Straight motion over `length` pixels, `angle` degrees anticlockwise from the horizontal."""
    extent = _positive("length", length)
    turn = angle if isinstance(angle, Tensor) else extent.new_full((), angle)
    extent, turn = extent.to(turn.device) if extent.ndim == 0 else extent, turn * (math.pi / 180)
    steps = torch.linspace(
        -0.5, 0.5, 8 * count("size", size), dtype=extent.dtype, device=extent.device
    )
    along = extent[..., None] * steps
    return traced(size, -along * turn.sin()[..., None], along * turn.cos()[..., None])


def shake_kernel(
    size: int, *, batch: int | None = None, generator: torch.Generator | None = None
) -> Tensor:
    """Random camera shake: a smooth wandering path that just fits the window.

    Args:
        size: The window's side.
        batch: Draw this many kernels.
        generator: The source of randomness, whose device the kernel takes.
    """
    device = generator.device if generator else None
    shape = () if batch is None else (count("batch", batch),)
    path = wandering((*shape, 2), 32 * count("size", size), generator, device)
    path = path * ((size - 1) // 2 / path.abs().amax((-2, -1), keepdim=True))
    return traced(size, path[..., 0, :], path[..., 1, :])


def wandering(
    shape: tuple[int, ...],
    steps: int,
    generator: torch.Generator | None = None,
    device: torch.device | None = None,
) -> Tensor:
    """Smooth random coordinates `(*shape, steps)` about zero, such as a hand's."""
    harmonics = 8
    order = torch.arange(1, harmonics + 1, device=device)
    time = torch.linspace(0, 1, steps, device=device)
    # A hand has inertia, so the amplitudes fall quickly with the frequency.
    amplitude = torch.randn(*shape, harmonics, generator=generator, device=device) / order**1.5
    phase = 2 * math.pi * torch.rand(*shape, harmonics, 1, generator=generator, device=device)
    path = (amplitude[..., None] * (math.pi * order[:, None] * time + phase).cos()).sum(-2)
    return path - path.mean(-1, keepdim=True)


def _positive(name: str, value: float | Tensor) -> Tensor:
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(value)
    if tensor.ndim > 1 or (readable(tensor) and not (tensor.isfinite() & (tensor > 0)).all()):
        raise ValueError(f"{name} must be a positive number, or one for each image, not {value}")
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def _offsets(size: int, like: Tensor) -> Tensor:
    return torch.arange(count("size", size), dtype=like.dtype, device=like.device) - size // 2


def _distances(size: int, like: Tensor) -> Tensor:
    offsets = _offsets(size, like)
    return torch.hypot(offsets[:, None], offsets)


def traced(size: int, rows: Tensor, columns: Tensor) -> Tensor:
    """The exposure of a point that moves along a path, shared bilinearly among the pixels."""
    offsets = _offsets(size, rows)
    down, across = ((1 - (p[..., None] - offsets).abs()).clamp_min(0) for p in (rows, columns))
    with torch.autocast("cuda" if rows.is_cuda else "cpu", enabled=False):
        return _finish(down.mT @ across)


def _finish(kernel: Tensor) -> Tensor:
    kernel = kernel / kernel.sum((-2, -1), keepdim=True)
    return kernel[:, None] if kernel.ndim == 3 else kernel
