"""What the taps of one measured PSF tell: its offset, its centre, and what is wrong with it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.names import option

Taps = NDArray[np.float64]
_LARGEST_OFFSET = 0.15
"""The share of a PSF's sum that may be a level under all of it."""
FAR_OFF = 0.75
"""Pixels from the centre, beyond which a lens's PSF is misplaced."""
_SMALLEST = 5
"""Pixels a side. A smaller window has no border apart from the PSF."""


class PSFWarning(UserWarning):
    """A PSF looks wrong."""


def border(taps: Taps) -> Taps:
    """The outermost pixels of each plane. Along the depth a microscope's PSF does not end."""
    outer = np.ones(taps.shape[-2:], bool)
    outer[1:-1, 1:-1] = False
    return taps[..., outer]


def deviation(values: Taps) -> float:
    """The standard deviation, unmoved by a few bright pixels."""
    low, high = np.percentile(values, [16, 84])
    return float(high - low) / 2


def centre(taps: Taps) -> Taps:
    """The centroid of the square, which faint wings and noise hardly move."""
    weights, axes = np.square(taps.clip(0) / taps.max()), range(taps.ndim)
    profiles = (weights.sum(tuple(a for a in axes if a != axis)) for axis in axes)
    return np.array([profile @ np.arange(len(profile)) for profile in profiles]) / weights.sum()


def is_wrapped(taps: Taps) -> bool:
    """Whether the centre is the first pixel, as in the input of an FFT."""
    if min(taps.shape[-2:]) < _SMALLEST or taps.flat[0] < taps.max():
        return False
    shifted, level = np.fft.fftshift(taps), np.median(taps)
    middle = tuple(slice(n // 2 - n // 4, n // 2 + n // 4 + 1) for n in taps.shape)
    ends = taps[..., -1, 0].flat[0], taps[..., 0, -1].flat[0]
    gathered, left = (np.square(x[middle] - level).sum() for x in (shifted, taps))
    return bool(min(ends) - level > 0.01 * (taps.flat[0] - level) and gathered > 20 * left)


def between_pixels(taps: Taps) -> NDArray[np.bool_]:
    """The even axes along which it is centred in its window, half a pixel before `size // 2`."""
    shape = np.array(taps.shape)
    return (shape % 2 == 0) & (abs(centre(taps) - (shape - 1) / 2) < 0.25)


def offset_share(taps: Taps) -> float:
    """The share of the sum that a flat level holds. Wings that still fall are no such level."""
    # Far from focus a plane is flat with the PSF's own light.
    level, noise = np.median(border(taps), -1).min(), deviation(border(taps))
    flat = level > 0.8 * np.median(taps) > 0 and level > 2 * noise
    peaked = taps.max() > 1.5 * level + 8 * noise and min(taps.shape[-2:]) > _SMALLEST
    return float(min(level * taps.size / taps.sum(), 1)) if flat and peaked else 0.0


def faults(kernels: NDArray[Any], centred: bool = False) -> list[str]:
    """What looks wrong with kernels `(B, C, ...)`. Only a lens's PSF need be `centred`."""
    found = {}
    for taps in kernels.reshape(-1, *kernels.shape[2:]).astype(np.float64):
        if is_wrapped(taps):
            found["wrapped"] = "the PSF's centre is at its corner, as for an FFT"
        elif (share := offset_share(taps)) > _LARGEST_OFFSET:
            found["offset"] = f"{share:.0%} of the PSF is a flat offset, such as a camera adds"
        elif centred and (shift := abs(centre(taps) - np.array(taps.shape) // 2).max()) > FAR_OFF:
            found["shift"] = f"the PSF is {shift:.1f} px off centre, which moves the image"
        elif min(taps.shape[-2:]) > 2 * _SMALLEST and between_pixels(taps)[-2:].all():
            found["half"] = "the PSF is centred between pixels, which moves the image by half a one"
    remedy = option("torchdeblur.psf.prepare", flag="--prepare-psf")
    return [f"{fault}: {remedy} mends that" for fault in found.values()]
