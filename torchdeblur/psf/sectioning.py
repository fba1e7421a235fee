"""Microscopes that light only a part of the sample: the PSF is that light times the detection's."""

import math

import torch
from torch import Tensor

from ..operators.blur import Blur
from .grid import Number, PerAxis, Size, axes_of, numbers, offsets, one, per_axis
from .microscope import check_optics, widefield

_STOKES = 488 / 520
"""The exciting wavelength over the emitted one, for the usual dyes."""


def confocal(
    na: Number,
    wavelength: Number,
    refractive_index: Number,
    pixel_size: PerAxis,
    size: Size | None = None,
    *,
    pinhole: Number = 1.0,
    excitation: Number | None = None,
    sample_index: Number | None = None,
    depth: Number = 0.0,
) -> Tensor:
    """A point-scanning confocal PSF: h(excitation) × (h(wavelength) ∗ pinhole) (Wilson 1990).

    Each h is `widefield`'s, whose arguments these are. It sums to one, and is differentiable.

    Args:
        pinhole: Its diameter in Airy units, of 1.22 `wavelength` / `na`.
        excitation: The laser's wavelength. By default it is 6% under the emitted one.
        size: The window. By default it reaches the second minimum along the axis.

    Examples:
        >>> confocal(1.4, 0.52, 1.515, (0.15, 0.05, 0.05), (15, 21, 21), pinhole=0.8).shape
        torch.Size([15, 21, 21])
    """
    given = {"na": na, "wavelength": wavelength, "refractive_index": refractive_index}
    given |= {"pinhole": pinhole}
    given["excitation"] = _STOKES * wavelength if excitation is None else excitation
    *values, pitch = numbers(**given, pixel_size=pixel_size)
    aperture, wave, index, hole, laser = map(one, given, values)
    pitch = per_axis("pixel_size", pitch, axes_of(size))
    check_optics(aperture, wave, index, pitch)
    along, across = 2 * wave / (index - (index**2 - aperture**2).sqrt()), 2.5 * wave / aperture
    reach = torch.stack([along, across, across])[-len(pitch) :] / pitch
    *planes, height, width = map(len, offsets(size, reach))

    # The product is narrower than its factors, so it is taken on finer pixels.
    steps = math.ceil(8 * (pitch[-2:].max() * aperture / wave).item()) | 1
    fine, radius = torch.cat([pitch[:-2], pitch[-2:] / steps]), 0.61 * hole * wave / aperture
    disk = _disk(radius.minimum(2 * across), fine[-2:])
    shape = [(n | 1) * steps for n in (height, width)]
    wider = [n + k - 1 for n, k in zip(shape, disk.shape, strict=True)]
    lit, emitted = (
        widefield(
            aperture, own, index, fine, (*planes, *sides), sample_index=sample_index, depth=depth
        )
        for own, sides in ((laser, shape), (wave, wider))
    )
    passed = Blur(disk, shape)(emitted.view(1, -1, *wider)).view_as(lit).relu()
    taps = (lit * passed).unflatten(-1, (-1, steps)).unflatten(-3, (-1, steps)).sum((-3, -1))
    taps = taps[..., :height, :width]
    return taps / taps.sum()


def _disk(radius: Tensor, pitch: Tensor) -> Tensor:
    """With a soft rim, through which the radius has a gradient."""
    y, x = (own * step for own, step in zip(offsets(None, radius / pitch + 1), pitch, strict=True))
    distances = torch.linalg.vector_norm(torch.stack(torch.meshgrid(y, x, indexing="ij")), dim=0)
    return ((radius - distances) / pitch.mean() + 0.5).clamp(0, 1)


def light_sheet(
    na: Number,
    wavelength: Number,
    refractive_index: Number,
    pixel_size: PerAxis,
    size: Size | None = None,
    *,
    thickness: Number,
    shift: Number = 0.0,
    sample_index: Number | None = None,
    depth: Number = 0.0,
) -> Tensor:
    """A light sheet's PSF: `widefield`'s for the detection, times exp(−4 ln 2 z² / thickness²).

    The planes lie parallel to the sheet, so deskew a stack that was scanned obliquely. It sums to
    one, and is differentiable.

    Args:
        thickness: The sheet's full width at half maximum, in the unit of the other lengths.
        shift: How far the sheet lies from the plane in focus, towards the later planes.
        size: The window. By default it holds the sheet.

    Examples:
        >>> light_sheet(1.0, 0.52, 1.33, (0.3, 0.1, 0.1), (15, 21, 21), thickness=1.5).shape
        torch.Size([15, 21, 21])
    """
    given = {"na": na, "wavelength": wavelength, "refractive_index": refractive_index}
    given["thickness"] = thickness
    *values, off, pitch = numbers(**given, shift=shift, pixel_size=pixel_size)
    aperture, wave, index, sheet = map(one, given, values)
    off, pitch = one("shift", off, -math.inf), per_axis("pixel_size", pitch, axes_of(size))
    check_optics(aperture, wave, index, pitch)
    along = (1.3 * sheet + off.abs()) * (len(pitch) == 3)
    across = 4 * wave / aperture + along * aperture / index
    axes = offsets(size, torch.stack([along, across, across])[-len(pitch) :] / pitch)
    shape = [len(axis) for axis in axes]
    taps = widefield(aperture, wave, index, pitch, shape, sample_index=sample_index, depth=depth)
    if len(pitch) == 3:
        taps = taps * (2 ** (-4 * ((axes[0] * pitch[0] - off) / sheet).square()))[:, None, None]
    return taps / taps.sum()
