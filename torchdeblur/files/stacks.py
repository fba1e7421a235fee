"""The reader and writer of stacks, which holds one plane at a time."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from . import fits, npy, tiff, tiff_stack
from .atomic import created
from .images import FORMATS, PathName, blamed_on, format_of, opened, write_image
from .picture import MAX_PIXELS, FileError, Picture, check_pixels
from .stack import Stack


@contextmanager
def open_stack(
    path: PathName, max_pixels: int = MAX_PIXELS, extension: str | None = None
) -> Iterator[Stack | None]:
    """The file as a stack, or None if it is read as plain pages. FITS files have `extension`s."""
    with ExitStack() as resources:
        with blamed_on(path):
            file = resources.enter_context(opened(path))
            form = format_of(path, file)
            stack = (
                fits.Fits(file, extension)
                if form is fits
                else tiff_stack.opened(file)
                if form is tiff
                else None
            )
            if stack is not None:
                resources.enter_context(closing(stack)).name = path
                check_pixels(
                    [(own.planes.size, *own.plane[:2]) for own in stack.series], max_pixels
                )
        yield stack


def write_stack(path: Path, stack: Stack, planes: Iterable[Picture], overwrite: bool) -> None:
    """The stack with other planes, in its own format or that which the extension names."""
    form = FORMATS[path.suffix.lower()]
    if not is_own_format(path, stack) and len(stack) == 1 and form is not tiff:
        return write_image(path, list(planes), overwrite=overwrite)
    check_room(path, stack)
    outer = stack.series[0].planes.shape
    with created(path, overwrite) as file:
        if is_own_format(path, stack):
            stack.write(file, planes)
        elif form is tiff:
            values = sum(own.planes.size * math.prod(own.plane) for own in stack.series)
            tiff.stream(file, _described(planes), values)
        else:
            form.stream(file, planes, outer)
    return None


def is_own_format(path: Path, stack: Stack) -> bool:
    return FORMATS[path.suffix.lower()] is FORMATS[stack.suffix]


def check_room(path: Path, stack: Stack) -> None:
    """Refuse a format that cannot hold the stack's planes."""
    form, first = FORMATS[path.suffix.lower()], stack.series[0]
    in_order = first.planes.ravel().tolist() == list(range(len(stack)))
    if not (
        is_own_format(path, stack)
        or form is tiff
        or len(stack) == 1
        or (form in (npy, fits) and in_order)
    ):
        raise FileError(f"{path}: {len(stack)} pages or planes need a TIFF file")


def _described(planes: Iterable[Picture]) -> Iterator[Picture]:
    """With a FITS header as the description of the first page that has it."""
    last = None
    for plane in planes:
        header = plane.extras.get("header")
        text = "" if header is None or header is last else header.tostring("\n", padding=False)
        yield replace(plane, extras={"description": text})
        last = header
