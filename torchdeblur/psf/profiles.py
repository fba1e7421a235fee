"""PSFs with a plain profile. Each sums to one, and is differentiable in its parameters."""

import torch
from torch import Tensor

from .grid import Number, PerAxis, Size, axes_of, numbers, offsets, one, per_axis

_GAUSSIAN_REACH = 4
"""Standard deviations, beyond which lies under a thousandth of the light."""
_MOFFAT_LOSS, _MOFFAT_REACH = 0.005, 8
"""The share of the light that a window may lose, unless it would reach more widths than this."""


def gaussian(
    sigma: PerAxis, size: Size | None = None, *, angle: Number = 0.0, ndim: int | None = None
) -> Tensor:
    """A Gaussian in two or three dimensions: exp(−r² / 2σ²) at each pixel's centre.

    Args:
        sigma: The standard deviation in pixels: one number, `(y, x)` or `(z, y, x)`. It is the full
            width at half maximum over 2.355.
        size: The window: one side, or one for each axis. By default it reaches four deviations.
        angle: Degrees by which the x and y axes are turned, anticlockwise.
        ndim: 3 for a volume, where neither `sigma` nor `size` says so.

    Examples:
        >>> gaussian((3.0, 1.2, 1.2)).shape
        torch.Size([25, 11, 11])
    """
    widths, turn = numbers(sigma=sigma, angle=angle)
    widths = per_axis("sigma", widths, ndim or axes_of(size))
    taps = (-0.5 * _squared_radii(widths, turn, size, _GAUSSIAN_REACH)).exp()
    return taps / taps.sum()


def moffat(
    fwhm: PerAxis, beta: Number = 2.5, size: Size | None = None, *, angle: Number = 0.0
) -> Tensor:
    """Moffat's profile of a star seen through the air: (1 + r² / α²)^−β.

    Args:
        fwhm: The full width at half maximum in pixels, 2α √(2^(1/β) − 1): one number or `(y, x)`.
        beta: Above 1. Less gives wider wings. Turbulence alone gives 4.765.
        size: The window: one side, or `(h, w)`. By default it holds 99.5% of the light, but reaches
            no more than eight times `fwhm`.
        angle: Degrees by which the axes are turned, anticlockwise.

    Examples:
        >>> moffat(3.2, beta=3.0, size=25).shape
        torch.Size([25, 25])
    """
    widths, power, turn = numbers(fwhm=fwhm, beta=beta, angle=angle)
    widths, power = per_axis("fwhm", widths, 2), one("beta", power, above=1)
    steepness = 4 * (2 ** (1 / power) - 1)
    reach = ((_MOFFAT_LOSS ** (1 / (1 - power)) - 1) / steepness).sqrt().clamp_max(_MOFFAT_REACH)
    taps = (1 + steepness * _squared_radii(widths, turn, size, reach)) ** -power
    return taps / taps.sum()


def _squared_radii(widths: Tensor, angle: Tensor, size: Size | None, reach: Number) -> Tensor:
    """In units of the widths, at each pixel of a window that reaches so many of them."""
    turn = one("angle", angle, above=-torch.inf).deg2rad()
    cos, sin, (tall, wide) = turn.cos(), turn.sin(), widths[-2:]
    turned = [
        *widths[:-2],
        torch.hypot(tall * cos, wide * sin),
        torch.hypot(tall * sin, wide * cos),
    ]
    *depth, y, x = torch.meshgrid(offsets(size, reach * torch.stack(turned)), indexing="ij")
    axes = torch.stack([*depth, y * cos + x * sin, x * cos - y * sin], -1)
    return (axes / widths).square().sum(-1)
