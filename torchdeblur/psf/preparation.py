"""From a PSF as it was measured to one that can be deconvolved with."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.images import ArrayT, as_tensor
from ..core.kernels import normalised, resized_window
from .grid import PerAxis, Size, numbers, per_axis, sides
from .measures import (
    FAR_OFF,
    Taps,
    between_pixels,
    border,
    centre,
    deviation,
    is_wrapped,
    offset_share,
)

_CLEAR = 3.0
"""Deviations by which the smoothed PSF must stand out from the smoothed noise."""
_LOSS = 0.001
"""The share of the light that cropping may take from each axis."""
_LONGEST = 8192
"""Pixels a side. More come of pixel sizes in different units."""


def prepare(
    psf: ArrayT,
    size: Size | None = None,
    *,
    offset: float | None = None,
    pixel_size: PerAxis | None = None,
    image_pixel_size: PerAxis | None = None,
) -> ArrayT:
    """A measured PSF without its offset and the noise around it, centred, cropped and normalised.

    One whose centre is at the corner, as for an FFT, is unwrapped first. No gradient passes.

    Args:
        psf: `(h, w)` or `(d, h, w)`; or several, `(B, C, h, w)` or `(B, C, d, h, w)`.
        size: The result's side, or one for each axis. By default it just holds the light.
        offset: The level to subtract. By default it is the median of the border.
        pixel_size: The PSF's: one number, or one for each axis.
        image_pixel_size: The image's, in the same unit. The PSF is resampled to it.

    Returns:
        A tensor or an array, like `psf`, that sums to one and has its centre at `size // 2`.

    Examples:
        >>> from torchdeblur.psf import gaussian
        >>> prepare(100 + 5000 * gaussian(1.5, 41).roll(4, 0)).shape
        torch.Size([11, 11])
    """
    given = as_tensor(psf, "PSF").detach()
    if not 2 <= given.ndim <= 5 or not given.numel():
        shapes = "(h, w), (d, h, w), or either after (B, C)"
        raise ValueError(f"the PSF has shape {tuple(given.shape)}, not {shapes}")
    if not given.isfinite().all():
        raise ValueError("the PSF holds NaN or infinity")
    ndim = 2 + given.ndim % 2
    zooms = _zooms(pixel_size, image_pixel_size, ndim)
    parts = []
    for taps in given.reshape(-1, *given.shape[-ndim:]).double().cpu().numpy():
        taps = _cleaned(np.fft.fftshift(taps) if is_wrapped(taps) else taps, offset)
        parts.append(torch.from_numpy(resampled(taps, centre(taps), zooms).clip(0)))
    shape = np.max([_holding(p) for p in parts], 0).tolist() if size is None else sides(size, ndim)
    result = normalised(torch.stack([resized_window(part, shape) for part in parts])[None])
    result = result.reshape(*given.shape[:-ndim], *shape).to(given)
    return result if isinstance(psf, Tensor) else result.numpy()


def centred(kernels: Taps, ndim: int) -> Taps:
    """A lens's PSFs, moved together to `size // 2` where they would plainly move the image."""
    parts = kernels.reshape(-1, *kernels.shape[-ndim:]).astype(np.float64)
    whole, halves = parts.sum(0), np.array(parts.shape[1:]) // 2
    between, off = between_pixels(whole), centre(whole) - halves
    # Aberration makes a PSF lopsided along the depth.
    astray = (abs(off[-2:]).max() > FAR_OFF) & (np.arange(ndim) >= ndim - 2)
    # Those two faults hide the centre, and get a warning.
    if not (between | astray).any() or is_wrapped(whole) or offset_share(whole) > 0:
        return kernels
    middle = halves + np.where(between, -0.5, off * astray)
    moved = [resampled(x, middle, [1.0] * ndim, halves.tolist()) for x in parts]
    return np.reshape(moved, (*kernels.shape[:-ndim], *moved[0].shape)).clip(min(parts.min(), 0))


def resampled(taps: Taps, middle: Taps, zooms: Sequence[float], halves: Sequence[int] = ()) -> Taps:
    """On pixels `zooms` times as wide, from `middle` to `halves` of them on either side.

    The running sum is interpolated at the new pixels' edges, so no light is gained or lost.
    """
    from scipy.interpolate import make_interp_spline

    for axis, (n, place, zoom) in enumerate(zip(taps.shape, middle, zooms, strict=True)):
        half = halves[axis] if halves else math.ceil(max(place, n - 1 - place) / zoom)
        if half > _LONGEST:
            raise ValueError("pixel_size and image_pixel_size must be in one unit")
        edges = place + 0.5 + zoom * (np.arange(-half, half + 2) - 0.5)
        sums = np.insert(taps.cumsum(axis), 0, 0, axis)
        spline = make_interp_spline(np.arange(n + 1), sums, min(n, 5), axis=axis)
        taps = np.diff(spline(edges.clip(0, n)), axis=axis)
    return taps


def _zooms(own: PerAxis | None, wanted: PerAxis | None, ndim: int) -> list[float]:
    if own is None and wanted is None:
        return [1.0] * ndim
    if own is None or wanted is None:
        raise ValueError("give both pixel_size and image_pixel_size, or neither")
    old, new = numbers(pixel_size=own, image_pixel_size=wanted)
    return (per_axis("image_pixel_size", new, ndim) / per_axis("pixel_size", old, ndim)).tolist()


def _cleaned(taps: Taps, offset: float | None) -> Taps:
    """Less the offset, and zero but for the brightest blob that stands clear of the noise."""
    from scipy import ndimage

    taps = taps - (np.median(border(taps)) if offset is None else offset)
    smooth = ndimage.gaussian_filter(taps, 1.0, mode="constant")
    blobs, _ = ndimage.label(smooth > _CLEAR * deviation(border(smooth)), np.ones((3,) * taps.ndim))
    brightest = blobs.flat[smooth.argmax()]
    if not brightest:
        raise ValueError("nothing in the PSF stands out from its border: it must be bright on dark")
    return taps * ndimage.binary_dilation(blobs == brightest)


def _holding(taps: Tensor) -> list[int]:
    """The smallest odd sides that hold nearly all the light."""
    result = []
    for axis, n in enumerate(taps.shape):
        profile = taps.movedim(axis, 0).flatten(1).sum(1) / taps.sum()
        outside = (profile + profile.flip(0))[: n // 2].cumsum(0)
        result.append(n - 2 * int((outside <= _LOSS).sum()))
    return result
