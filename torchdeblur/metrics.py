"""Measures of quality. Each gives `(B,)` for a batch and a scalar for one image."""

from typing import Any

import torch
from torch import Tensor

from .core.images import Array, Layout, as_batch
from .core.kernels import as_kernels
from .operators.fourier import fft, ifft, likeness
from .solvers.batch import mean

__all__ = ["aligned_mse", "error_ratio", "kernel_similarity", "psnr", "snr", "ssim"]


def psnr(image: Array, truth: Array, data_range: float = 1.0) -> Any:
    """The peak signal-to-noise ratio in dB, where `data_range` is the value of white."""
    x, y, layout = _pair(image, truth)
    return _per_image(-10 * mean(((x - y) / data_range).square()).log10(), layout)


def snr(image: Array, truth: Array) -> Any:
    """Welk's signal-to-noise ratio in dB: the truth's variance over the error's (his eq. 22)."""
    x, y, layout = _pair(image, truth)
    return _per_image(10 * (y.flatten(1).var(1) / (y - x).flatten(1).var(1)).log10(), layout)


def ssim(image: Array, truth: Array, data_range: float = 1.0) -> Any:
    """Structural similarity, with Wang et al.'s Gaussian window of 11 pixels."""
    from kornia import metrics  # Slow to import, and needed only here.

    x, y, layout = _pair(image, truth)
    if min(x.shape[2:]) < 11:
        raise ValueError(f"SSIM needs at least 11 pixels a side, not {tuple(x.shape[2:])}")
    return _per_image(
        mean(metrics.ssim(x / data_range, y / data_range, 11, padding="valid")), layout
    )


def aligned_mse(
    image: Array, truth: Array, border: int = 15, max_shift: int = 10, subpixel: int = 4
) -> Any:
    """The least mean squared error over shifts, which blind deconvolution cannot determine.

    Args:
        image: The restoration.
        truth: The sharp image.
        border: The pixels left out at each edge of the truth.
        max_shift: The largest whole-pixel shift tried along each axis. Less than `border`.
        subpixel: Around the best whole shift, try steps of 1 / `subpixel`, with bilinear weights.
    """
    x, y, layout = _pair(image, truth)
    if not 0 <= max_shift < border < min(y.shape[2:]) / 2:
        raise ValueError(
            f"max_shift ({max_shift}) must be less than border ({border}), and that less than "
            f"half the image's size {tuple(y.shape[2:])}"
        )
    y = y[..., border:-border, border:-border]
    height, width = y.shape[2:]
    whole = range(border - max_shift, border + max_shift + 1)
    # Every whole shift at once: the window's energy less twice its product with the truth.
    grid, exact = x.shape[2:], x.dtype if x.is_mps else torch.float64
    moving, still = x.detach().to(exact), y.detach().to(exact)
    energy = fft(moving.square(), grid) * fft(torch.ones_like(still), grid).conj()
    costs = ifft((energy - 2 * fft(moving, grid) * fft(still, grid).conj()).sum(1), grid)
    best = (
        costs[:, whole[0] : whole.stop, whole[0] : whole.stop]
        .flatten(1)
        .argmin(1)
        .view(-1, 1, 1, 1)
    )
    # The best window of each image, with one pixel more on every side.
    rows = whole[0] - 1 + best // len(whole) + torch.arange(height + 2, device=x.device)[:, None]
    columns = whole[0] - 1 + best % len(whole) + torch.arange(width + 2, device=x.device)
    window = x.take_along_dim(rows, 2).take_along_dim(columns, 3)

    def shifted(x: Tensor, axis: int, step: int) -> Tensor:
        first, fraction = divmod(step, subpixel)
        left, right = (x.narrow(axis, first + i, y.shape[axis]) for i in (0, 1))
        return torch.lerp(left, right, fraction / subpixel)

    steps = range(1, 2 * subpixel)
    errors = [
        mean((shifted(shifted(window, 2, i), 3, j) - y).square()) for i in steps for j in steps
    ]
    return _per_image(torch.cat(errors, 1).amin(1), layout)


def error_ratio(image: Array, reference: Array, truth: Array, **alignment: int) -> Any:
    """The `aligned_mse` of `image` over that of `reference`, the true kernel's result."""
    return aligned_mse(image, truth, **alignment) / aligned_mse(reference, truth, **alignment)


def kernel_similarity(kernel: Array, truth: Array) -> Any:
    """The peak normalised cross-correlation: 1 for kernels that differ by a shift and a factor."""
    a, b = as_kernels(kernel, 2), as_kernels(truth, 2)
    b = b.to(a)
    layout = Layout(not isinstance(kernel, Tensor), max(kernel.ndim, truth.ndim), 2, a.dtype)
    return _per_image(likeness(a, b), layout)


def _pair(image: Array, truth: Array) -> tuple[Tensor, Tensor, Layout]:
    (x, layout), (y, _) = as_batch(image), as_batch(truth)
    if x.shape != y.shape:
        raise ValueError(
            f"the image has shape {tuple(image.shape)} and the truth {tuple(truth.shape)}"
        )
    return x, y.to(x), layout


def _per_image(values: Tensor, layout: Layout) -> Any:
    result = layout.array(values.flatten() if layout.batched else values.reshape(()))
    return result[()] if layout.numpy else result
