"""From pages to a batch with its mask."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags
from torch import Tensor

from ..camera.fill import zero_fill
from ..files.exif import tags_of
from ..files.picture import Picture, straight


class Pixels(NamedTuple):
    """A batch of `images`, the pixels that `exist`, and the `mask` of those to trust."""

    images: Tensor
    exist: Tensor | None
    mask: Tensor | None


def as_batch(pages: list[Picture], device: torch.device) -> Pixels:
    """Pages of one shape and type. What is transparent, NaN, NoData or zero fill does not exist."""
    # Float32 would round the values of wider types.
    dtype = pages[0].pixels.dtype
    precision = np.float64 if dtype.itemsize > (4 if dtype.kind == "f" else 2) else np.float32

    def batch(arrays: list[NDArray[Any]], precision: Any) -> Tensor:
        planes = [np.moveaxis(x.reshape(*x.shape[: pages[0].ndim], -1), -1, 0) for x in arrays]
        result = np.empty((len(planes), *planes[0].shape), precision)
        return torch.from_numpy(np.stack(planes, out=result, casting="unsafe")).to(device)

    images = batch([straight(page) for page in pages], precision)
    tests = [] if images.sum().isfinite() else [images.isfinite()]
    if any(has_holes(page) for page in pages):
        tests.append(batch([np.asarray(page.alpha) > 0 for page in pages], bool))
    if any(page.extras.get("no data") is not None for page in pages):
        tests.append(batch([page.pixels != page.extras.get("no data") for page in pages], bool))
    if not is_photograph(pages[0]) and (fill := zero_fill(images)).any():
        tests.append(~fill)
    if all(page.trusted is None for page in pages):
        exist = reduce(torch.logical_and, tests) if tests else None
        return Pixels(images, exist, exist)
    whole = np.ones(pages[0].pixels.shape[: pages[0].ndim], bool)
    trusted = batch([whole if page.trusted is None else page.trusted for page in pages], bool)
    exist = reduce(torch.logical_and, tests, trusted | (images != 0))
    return Pixels(images, exist, exist & trusted)


def has_holes(page: Picture) -> bool:
    return page.alpha is not None and not (page.alpha > 0).all()


def is_a_cameras(page: Picture) -> bool:
    """Whether the file speaks for a photograph, by its format or by an exposure's EXIF tags."""
    tags = tags_of(page.exif)
    return any(map(page.extras.get, ("photograph", "linear"))) or ExifTags.IFD.Exif in tags


def is_photograph(page: Picture) -> bool:
    """Whether the file is made to be looked at, so that white is its type's largest value."""
    pixels, extras = page.pixels, page.extras
    if extras.get("measured") or pixels.dtype.kind != "u" or page.ndim == 3:
        return False
    if page.icc or is_a_cameras(page):
        return True
    is_grey_tiff = pixels.ndim == 2 and extras.get("format") == "TIFF"
    return pixels.dtype == np.uint8 and not is_grey_tiff
