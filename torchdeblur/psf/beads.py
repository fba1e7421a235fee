"""The PSF that the beads or stars of an image share."""

import math
import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.images import ArrayT, as_tensor
from ..core.names import option
from .grid import Size, sides
from .measures import PSFWarning, Taps, border, centre, deviation
from .preparation import prepare, resampled

_CLEAR = 8.0
"""Deviations by which a point must stand out from the smoothed noise."""
_FAINTEST = 0.05
"""Of a point's height. A fainter neighbour does not crowd it."""
_RANGE = 100
"""How much fainter than the brightest few a point may be."""
_MOST = 200
_WIDTHS = 3
"""The default window reaches so many widths at half height."""
_HOT = 0.1
"""A peak whose neighbours on some axis have less than this share of it is a hot pixel."""


def from_beads(image: ArrayT, size: Size | None = None) -> ArrayT:
    """The mean PSF of the beads or stars in an image, as `prepare` leaves it.

    Points are aligned to a fraction of a pixel and weighted by their light. Those that are
    saturated, crowded, at the frame's edge or unlike the others are left out. A bead that is not
    much smaller than the PSF widens it.

    Args:
        image: One channel, `(H, W)` or `(D, H, W)`, with bright points on an even ground.
        size: The window around each point: one side, or one for each axis. By default it is six
            times their width at half height.

    Examples:
        >>> from torchdeblur.psf import gaussian
        >>> stars = 100 + 5000 * gaussian(1.5, 40).repeat(2, 3)
        >>> from_beads(stars, 15).shape
        torch.Size([15, 15])
    """
    given = as_tensor(image, "image").detach()
    if given.ndim not in (2, 3) or min(given.shape[-2:]) < 5:
        raise ValueError(f"the image must be one channel, (H, W) or (D, H, W), not {given.shape}")
    points, _ = _points(given, size, _MOST)
    result = prepare(torch.from_numpy(_mean_of_alike(points)), size).to(given)
    return result if isinstance(image, Tensor) else result.numpy()


def field_from_stars(image: ArrayT, size: Size | None = None, cells: Size = 5) -> ArrayT:
    """A grid of PSFs `(rows, columns, h, w)` for `SpaceVariantBlur`, from the stars of a frame.

    Each tap is a polynomial in the star's place, as in PSFEx (Bertin 2011): of the second degree
    from 18 stars, and of the first from 9. The stars are chosen and aligned as in `from_beads`.

    Args:
        image: One channel, `(H, W)`.
        size: The window, as for `from_beads`.
        cells: The grid's rows and columns.

    Examples:
        >>> from torchdeblur.psf import gaussian
        >>> field_from_stars(100 + 5000 * gaussian(1.5, 40).repeat(3, 4), 15, cells=3).shape
        torch.Size([3, 3, 15, 15])
    """
    given, grid = as_tensor(image, "image").detach(), sides(cells, 2)
    if given.ndim != 2 or min(given.shape) < 5:
        raise ValueError(f"the image must be one channel, (H, W), not {given.shape}")
    points, places = _points(given, size, 5 * _MOST)
    if len(points) < 9:
        raise ValueError(f"a field needs 9 stars that stand alone, not {len(points)}: take one PSF")

    def terms(shares: Taps) -> Taps:
        y, x = 2 * shares.T - 1
        return np.stack([y**0, y, x, y * y, y * x, x * x][: 6 if len(points) >= 18 else 3], 1)

    rows = points.reshape(len(points), -1)
    core = rows.sum(0) > 0.02 * rows.sum(0).max()
    fluxes, known = rows[:, core].sum(1, keepdims=True), terms((places + 0.5) / given.shape)
    # No few bright stars may decide for the whole frame.
    shapes, weights = rows / fluxes, (fluxes / np.quantile(fluxes, 0.75)).clip(0, 1)
    kept = weights
    for _ in range(3):
        taps = np.linalg.lstsq(known * kept, shapes * kept, rcond=1e-2)[0]
        misses = np.linalg.norm(((shapes - known @ taps) * weights)[:, core], axis=1, keepdims=True)
        kept = weights * (misses <= 3 * np.median(misses) + math.ulp(1))
    centres = (np.indices(grid).reshape(2, -1).T + 0.5) / grid
    field = torch.from_numpy(terms(centres) @ taps).view(*grid, *points.shape[1:])
    result = prepare(field, size).to(given)
    return result if isinstance(image, Tensor) else result.numpy()


def _points(given: Tensor, size: Size | None, most: int) -> tuple[Taps, Taps]:
    """The brightest of the points that stand alone, each about its centre, and their places."""
    values = given.cpu().numpy()
    known = np.isfinite(values)
    values = np.where(known, values - np.median(values[known] if known.any() else 0), 0)
    places, heights = _peaks(values)
    widths = np.median([_widths(values, place) for place in places[:25]], 0)
    if size is None:
        halves = np.minimum(np.ceil(_WIDTHS * widths), (np.array(values.shape) - 1) // 2)
    else:
        halves = np.array(sides(size, given.ndim)) // 2
    halves = halves.astype(int)
    points, kept = [], []
    for place, height in zip(places[: 5 * most], heights, strict=False):
        near = (abs(places - place) <= halves).all(1) & (heights > _FAINTEST * height)
        if near.sum() == 1 and (point := _aligned(values, place, halves)) is not None:
            points.append(point)
            kept.append(place)
    if not points:
        least, side = 2 * int(widths[-1]) + 3, 2 * halves[-1] + 1
        smaller = f", or a {_size()} under {side} but at least {least}" if least < side else ""
        raise ValueError(
            f"all {len(places)} beads or stars are saturated, crowded or at the edge: try a larger "
            f"image, or a model such as moffat or gaussian{smaller}"
        )
    if (halves <= widths)[-2:].any():
        warnings.warn(
            "the window is under twice as wide as the beads or stars, and cuts the PSF off: give a "
            f"larger {_size()}, or take a model such as moffat or gaussian",
            PSFWarning,
            stacklevel=3,
        )
    return np.stack(points[:most]), np.array(kept[:most], float)


def _peaks(values: Taps) -> tuple[NDArray[np.intp], Taps]:
    """The places and heights of the points, brightest first."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(values, 1.0, mode="constant")
    high = smooth > max(_CLEAR * deviation(smooth), 1e-4 * smooth.max())
    tops, _ = ndimage.label(high & (smooth == ndimage.maximum_filter(smooth, 5)))
    found = [[(s.start + s.stop - 1) // 2 for s in top] for top in ndimage.find_objects(tops)]
    places = np.array([p for p in found if not _is_hot(values, p)], np.intp)
    if not len(places):
        raise ValueError("no bead or star stands out from the image's noise")
    heights = smooth[tuple(places.T)]
    order = np.argsort(-heights, kind="stable")
    order = order[heights[order] > np.median(heights[order[:5]]) / _RANGE]
    return places[order], heights[order]


def _lines(values: Taps, place: NDArray[np.intp] | list[int]) -> list[Taps]:
    """The values along each axis through a place."""
    return [values[(*place[:n], slice(None), *place[n + 1 :])] for n in range(len(place))]


def _is_hot(values: Taps, place: list[int]) -> bool:
    return any(
        line[max(n - 1, 0) : n + 2].sum() < (1 + 2 * _HOT) * line[n]
        for line, n in zip(_lines(values, place)[-2:], place[-2:], strict=True)
    )


def _widths(values: Taps, place: NDArray[np.intp]) -> list[int]:
    """Pixels at half height along each axis."""
    return [
        sum(int(np.cumprod(side > line[n] / 2).sum()) for side in (line[n:], line[:n][::-1]))
        for line, n in zip(_lines(values, place), place, strict=True)
    ]


def _aligned(values: Taps, place: NDArray[np.intp], halves: NDArray[np.intp]) -> Taps | None:
    """A point on its own ground and about its own centre, unless it is cut off or saturated."""
    room = np.minimum(place, np.array(values.shape) - 1 - place)
    if (room < halves // 2).any():
        return None
    first = (place - halves - 2).clip(0)
    point = values[tuple(map(slice, first, place + halves + 3))].astype(np.float64)
    point = point - np.median(border(point))
    if _is_flat_topped(point):
        return None
    # Only the core counts, since the window may hold part of another point.
    core = tuple(map(slice, (place - first - halves // 2).clip(0), place - first + halves // 2 + 1))
    if point[core].max() <= 0:
        return None
    middle = centre(point[core]) + np.array([part.start for part in core])
    return resampled(point, middle, [1.0] * point.ndim, halves.tolist())


def _is_flat_topped(point: Taps) -> bool:
    """A point between pixels has two equal ones along each axis, but never three."""
    top = point == point.max()
    return any(top.sum(axis).max() > 2 for axis in range(point.ndim))


def _mean_of_alike(points: Taps) -> Taps:
    """Without those that differ from the median far more than most do, as clumps and galaxies."""
    rows = points.reshape(len(points), -1)
    shapes = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    typical = np.median(shapes, 0)
    core = typical > 0.05 * typical.max()
    misses = np.linalg.norm((shapes - typical)[:, core], axis=1)
    return points[misses <= 2 * np.median(misses) + math.ulp(1)].mean(0)


def _size() -> str:
    return option("size", flag="--kernel-size")
