"""The one reader and writer of image files."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.names import IN_COMMAND, option
from . import fits, npy, tiff
from .atomic import created
from .fitting import fitted, name_losses
from .formats import FITS, NPY, TIFF, open_stack, to_write
from .picture import MAX_PIXELS, FileError, PathName, Picture, blamed_on, stacked
from .stack import Stack


def read_pages(path: PathName, *, ndim: int = 2, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Every page of a file. With `ndim=3` they are stacked into one volume."""
    with open_stack(path, max_pixels) as stack, blamed_on(path):
        pages = [stack.read(number) for number in range(len(stack))]
        if stack.form is NPY:
            shape = pages[0].pixels.shape
            if len(shape) not in (ndim, ndim + 1):
                raise ValueError(f"an array {shape} is no image with {option('ndim', ndim)}")
            if len(shape) > ndim and shape[0] <= 4 < shape[-1]:
                raise ValueError(
                    f"an array {shape} seems to have its channels first: put them last"
                )
            return [replace(pages[0], ndim=ndim)]
        if ndim == 3 and any(len(own.axes) > 1 or own.axes in ("T", "C") for own in stack.series):
            raise ValueError("it is a hyperstack, not one volume: use the command, or tifffile")
        return pages if ndim == 2 else [stacked(pages)]


def read_image(path: PathName, *, ndim: int = 2, max_pixels: int = MAX_PIXELS) -> Picture:
    """An image file of any known format, upright and at its own depth.

    A raw file comes in linear light, and gets sRGB's curve when it is written for display.
    """
    first, *others = read_pages(path, ndim=ndim, max_pixels=max_pixels)
    if others:
        remedy = ("" if IN_COMMAND.get() else "read_pages, or ") + option("ndim", 3)
        raise FileError(f"{path}: it has {len(others) + 1} pages: use {remedy} if they are a depth")
    return first


def write_image(
    path: PathName, picture: Picture | Sequence[Picture] | np.ndarray, *, overwrite: bool = False
) -> None:
    """Write a picture, its pages or an array atomically, in the format that the extension names.

    A format that has no room for the alpha, the inks or the pages is refused. One with fewer bits
    gets a warning, and takes floats as running from 0 to 1. So does one without room for metadata.
    """
    if not isinstance(picture, Picture | np.ndarray | Sequence):
        raise TypeError(f"write_image takes a Picture or an array (H, W, C), not {type(picture)}")
    picture = Picture(picture) if isinstance(picture, np.ndarray) else picture
    pages = fitted(Path(path), [picture] if isinstance(picture, Picture) else picture)
    with created(Path(path), overwrite) as file:
        to_write(Path(path)).write(file, pages)


def write_stack(path: Path, stack: Stack, planes: Iterable[Picture], overwrite: bool) -> None:
    """The stack with other planes, in its own format or that which the extension names."""
    form = to_write(path)
    if len(stack) == 1 and form not in (stack.form, TIFF):
        return write_image(path, list(planes), overwrite=overwrite)
    name_losses(path, stack.read(0))
    with created(path, overwrite) as file:
        if form is stack.form:
            return stack.write(file, planes)
        if form is TIFF:
            return tiff.stream(file, _described(planes), [len(stack)])
        return (fits if form is FITS else npy).stream(file, planes, stack.series[0].planes.shape)


def check_room(path: Path, stack: Stack) -> None:
    """Refuse a format that cannot hold the stack's planes."""
    form, in_order = to_write(path), stack.series[0].planes.ravel().tolist() == [*range(len(stack))]
    if not (form in (stack.form, TIFF) or len(stack) == 1 or (form in (NPY, FITS) and in_order)):
        raise FileError(f"{path}: {len(stack)} pages or planes need a TIFF file")


def _described(planes: Iterable[Picture]) -> Iterator[Picture]:
    """With a FITS header as the description of the first page that has it."""
    last = None
    for plane in planes:
        header = plane.extras["header"]
        yield plane.noting(
            description="" if header is last else header.tostring("\n", padding=False)
        )
        last = header
