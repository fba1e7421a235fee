"""True blurs, and the imperfect kernels that an estimator would find for them."""

import math
import random

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblur.core.kernels import normalised, resized_window
from torchdeblur.core.pixels import smoothed
from torchdeblur.operators import disk_kernel, gaussian_kernel, motion_kernel, shake_kernel


def log_uniform(low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def true_kernel(window: int, least: int) -> Tensor:
    """Mostly shake, `(1, 1, window, window)`, that takes up from `least` pixels to the window."""
    size, kind = round(log_uniform(least, window - 4)) | 1, random.random()
    if kind < 0.74:
        kernel = shake_kernel(size)
    elif kind < 0.87:
        kernel = motion_kernel(size, random.uniform(0.5, 1) * (size - 1), random.uniform(0, 180))
    elif kind < 0.93:
        kernel = disk_kernel(size, min(random.uniform(0.2, 0.5) * (size - 1), 9))
    else:
        kernel = gaussian_kernel(size, min(size / 7, 3))
    kernel = resized_window(kernel[None, None], (window, window))
    if kind < 0.74:
        kernel = kernel * (0.4 * _waves(window, size, 1)).exp()
    lens = random.uniform(0.1, 0.6) if random.random() < 0.7 else random.uniform(0.6, 1.3)
    return centred(_softened(kernel, lens), torch.rand(2) * 1.4 - 0.7)


def estimated(kernel: Tensor, severity: float) -> Tensor:
    """The kernel bent, unevenly weighted, too thick or too thin, trimmed, and with stray taps."""

    def some(most: float) -> float:
        return severity * most * random.random() * (random.random() < 0.7)

    window = kernel.shape[2]
    centre, size = _moments(kernel)
    wrong = _warped(kernel, some(0.4 + 0.05 * size) * _waves(window, 2 * size, 2))
    wrong = (
        wrong * (some(0.5) * _waves(window, size, 1) + some(0.3) * torch.randn_like(wrong)).exp()
    )
    wrong = _softened(wrong, some(0.8)) if random.random() < 0.4 else wrong ** (1 + some(0.7))
    typical = wrong.square().sum() / wrong.sum()
    wrong = normalised(wrong * (wrong > some(0.4) * typical))
    for stray in true_kernel(window, min(round(size), window - 4)), (wrong / wrong.max()) ** 8:
        wrong = wrong.lerp(normalised(stray), some(0.12) * (random.random() < 0.6))
    return centred(wrong, centre)


def _softened(kernel: Tensor, width: float) -> Tensor:
    return smoothed(kernel, [max(width, 0.1)] * 2).relu()


def _waves(window: int, size: float, channels: int) -> Tensor:
    """Smooth noise that changes about four times across `size` pixels."""
    coarse = torch.randn(1, channels, *[round(4 * window / size) + 2] * 2)
    return F.interpolate(coarse, (window, window), mode="bicubic")


def _moments(kernel: Tensor) -> tuple[Tensor, float]:
    """The centre of mass from the window's middle, as (x, y), and about the blur's length."""
    offsets = torch.arange(kernel.shape[2]) - kernel.shape[2] // 2
    margins = torch.stack([kernel[0, 0].sum(0), kernel[0, 0].sum(1)]) / kernel.sum()
    centre = margins @ offsets.float()
    return centre, 1 + 3.5 * float((margins * (offsets - centre[:, None]) ** 2).sum().sqrt())


def _warped(kernel: Tensor, shift: Tensor) -> Tensor:
    grid = F.affine_grid(torch.eye(2, 3)[None], kernel.shape, align_corners=False)
    grid = grid - 2 * shift.permute(0, 2, 3, 1) / kernel.shape[2]
    return F.grid_sample(kernel, grid, "bicubic", align_corners=False).relu()


def centred(kernel: Tensor, centre: Tensor) -> Tensor:
    """A shift is no error, since it only moves the result. So the kernel's is taken out."""
    kernel = _warped(kernel, (centre - _moments(kernel)[0]).view(1, 2, 1, 1))
    return normalised(kernel * (kernel > 1e-3 * kernel.max()))
