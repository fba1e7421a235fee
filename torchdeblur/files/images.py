"""The one reader and writer of image files."""

import os
import stat
import warnings
from collections.abc import Sequence
from dataclasses import replace
from io import BufferedReader
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import fits, heif, npy, png, raw, tiff
from .atomic import created
from .photo import JPEG, WEBP
from .picture import (
    MAX_PIXELS,
    FileError,
    PathName,
    Picture,
    blamed_on,
    check_pixels,
    stacked,
    stored_as,
    straight,
    white_of,
)

FORMATS: dict[str, Any] = {
    ".png": png,
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), JPEG),
    ".webp": WEBP,
    **dict.fromkeys((".heic", ".heif", ".hif"), heif),
    **dict.fromkeys((".tif", ".tiff"), tiff),
    **dict.fromkeys(fits.SUFFIXES, fits),
    ".npy": npy,
}
"""Those that are written."""
READ_ONLY = dict.fromkeys(raw.SUFFIXES, ".tif") | {".fz": ".fits"}
"""Those that are only read, each with the one that takes its place."""
OTHER_FORMATS = {
    **{f".{name}": name.upper() for name in ("avif", "bmp", "exr", "gif", "jxl", "psd")},
    **{f".{name}": name.upper() for name in ("j2k", "jp2", "pbm", "pgm", "pnm", "ppm", "tga")},
    **{f".{name}": "microscope" for name in ("czi", "lif", "nd2")},
}
IMAGE_SUFFIXES = {*FORMATS, *READ_ONLY, *OTHER_FORMATS}
_TYPES = {JPEG: ["uint8"], WEBP: ["uint8"], png: ["uint8", "uint16"], heif: ["uint8", "uint16"]}
"""What the formats hold that do not hold every type."""
_SIGNATURES = {
    b"\x89PNG": png,
    b"\xff\xd8": JPEG,
    b"RIFF": WEBP,
    b"II*": tiff,
    b"II+": tiff,
    b"MM\0": tiff,
    b"SIMPLE  =": fits,
    b"\x93NUMPY": npy,
    **{b"ftyp" + brand: heif for brand in heif.BRANDS},
}
_OTHER_SIGNATURES = {
    b"GIF8": "GIF",
    b"BM": "BMP",
    b"%PDF": "PDF",
    b"ftypavif": "AVIF",
    b"\x1f\x8b": "gzip",
}


def format_of(path: PathName, file: IO[bytes]) -> Any:
    """By content, since extensions lie. But a raw file looks like TIFF, or like nothing."""
    head, suffix = file.read(16), Path(path).suffix.lower()
    file.seek(0)

    def signed(signatures: dict[bytes, Any]) -> Any:
        starts = (s for s in signatures if head.startswith(s, 4 * s.startswith(b"ftyp")))
        return signatures.get(next(starts, b""))

    found, other = signed(_SIGNATURES), signed(_OTHER_SIGNATURES) or OTHER_FORMATS.get(suffix)
    if head and suffix in raw.SUFFIXES and found in (tiff, None):
        return raw
    if found and not (found is tiff and other):
        return found
    unknown = "it is not a known image format" if head else "it is empty"
    raise ValueError(
        f"{f'it is a {other} file' if other else unknown}; "
        "torchdeblur reads PNG, JPEG, WebP, HEIC, camera raw, TIFF, FITS and .npy"
    )


def opened(path: PathName) -> BufferedReader:
    """A pipe or a device would never end."""
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError("it is no regular file")
    return open(path, "rb")


def holds(suffix: str, dtype: str) -> bool:
    return dtype in _TYPES.get(FORMATS[suffix.lower()], [dtype])


def page_shapes(path: PathName, max_pixels: int = MAX_PIXELS) -> list[tuple[int, ...]]:
    """The size of each page, from the header alone, provided that they are within the limit."""
    with blamed_on(path), opened(path) as file:
        shapes: list[tuple[int, ...]] = format_of(path, file).shapes(file)
        check_pixels(shapes, max_pixels)
        return shapes


def read_pages(path: PathName, *, ndim: int = 2, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Every page of a file. With `ndim=3` they are stacked into one volume."""
    page_shapes(path, max_pixels)
    with blamed_on(path), opened(path) as file:
        form = format_of(path, file)
        pages = [page.upright() for page in form.read(file)]
        first = pages[0]
        if form is npy:
            if first.pixels.ndim not in (ndim, ndim + 1):
                raise ValueError(
                    f"an array of shape {first.pixels.shape} is no image with ndim={ndim}"
                )
            if first.pixels.ndim > ndim and len(first.pixels) <= 4 < first.pixels.shape[-1]:
                raise ValueError(
                    f"an array of shape {first.pixels.shape} seems to have its channels first: "
                    "move them to the end"
                )
            return [replace(first, ndim=ndim)]
        if ndim == 2:
            return pages
        if first.pixels.ndim == 2 and tiff.HYPERSTACK.search(first.extras.get("description", "")):
            raise ValueError("it is a hyperstack, not one volume: use the command, or tifffile")
        return [stacked(pages)]


def read_image(path: PathName, *, ndim: int = 2, max_pixels: int = MAX_PIXELS) -> Picture:
    """A PNG, JPEG, WebP, HEIC, camera raw, TIFF, FITS or `.npy` file, upright and at its own depth.

    A raw file comes in linear light, and gets sRGB's curve when it is written for display.
    """
    first, *others = read_pages(path, ndim=ndim, max_pixels=max_pixels)
    if others:
        raise FileError(
            f"{path}: it has {len(others) + 1} pages: use read_pages, or ndim=3 if they are a depth"
        )
    return first


def write_image(
    path: PathName, picture: Picture | Sequence[Picture] | np.ndarray, *, overwrite: bool = False
) -> None:
    """Write a picture, its pages or an array atomically, in the format that the extension names.

    A format that has no room for the alpha, the inks or the pages is refused. One with fewer bits
    gets a warning, and takes floats as running from 0 to 1.
    """
    path = Path(path)
    if not isinstance(picture, Picture | np.ndarray | Sequence):
        raise TypeError(
            f"write_image takes a Picture or a NumPy array (H, W, C), not {type(picture)}"
        )
    pages = (
        [Picture(picture)]
        if isinstance(picture, np.ndarray)
        else [picture]
        if isinstance(picture, Picture)
        else list(picture)
    )
    if (form := FORMATS.get(path.suffix.lower())) is None:
        raise FileError(f"{path}: the extension must be one of {', '.join(FORMATS)}")
    if form is not npy:
        pages = [plane for page in pages for plane in _planes(page)]
    if form not in (npy, fits):
        pages = [raw.for_display(page) for page in pages]
    if form not in (tiff, fits, heif) and len(pages) != 1:
        raise FileError(f"{path}: {len(pages)} pages or planes need a TIFF file")
    if form in _TYPES:
        pages = [_fitted(page, form, path) for page in pages]
    with created(path, overwrite) as file:
        form.write(file, pages)


def _planes(picture: Picture) -> list[Picture]:
    if picture.ndim == 2:
        return [
            replace(picture, pixels=picture.pixels[..., 0])
            if picture.pixels.shape[2:] == (1,)
            else picture
        ]
    # The description is of the whole stack, and belongs on its first page.
    later = {**picture.extras, "description": ""}
    return [
        replace(
            picture,
            pixels=plane,
            alpha=None if picture.alpha is None else picture.alpha[n],
            ndim=2,
            extras=later if n else picture.extras,
        )
        for n, plane in enumerate(picture.pixels)
    ]


def _fitted(picture: Picture, form: Any, path: Path) -> Picture:
    """The picture in a type that PNG, JPEG, WebP or HEIC holds."""
    pixels, source = picture.pixels, picture.pixels.dtype
    if picture.alpha is not None and form is JPEG:
        raise FileError(f"{path}: JPEG has no alpha channel: use PNG or TIFF")
    if pixels.shape[2:] not in ((), (3,)) and not (picture.cmyk and form is JPEG):
        raise FileError(
            f"{path}: this format cannot hold {'CMYK' if picture.cmyk else pixels.shape}: use TIFF"
        )
    if picture.extras.get("premultiplied") and form is not heif:
        pixels = stored_as(straight(picture), source)
    if picture.extras.get("photometric") == 0:
        pixels = stored_as(white_of(source) - pixels, source)
    if source.name in _TYPES[form] or (form is png and source.kind == "b"):
        return replace(picture, pixels=pixels)
    if (
        source.kind == "i"
        or (source.itemsize > 2 and source.kind == "u")
        or (source.kind == "f" and not np.abs(pixels).max() < 1.5)
    ):
        raise FileError(f"{path}: this format cannot hold these {source} values: use TIFF")
    target = np.dtype(_TYPES[form][-1])
    if source.kind != "b":
        clipped = ", clipped to [0, 1]" if source.kind == "f" else ""
        warnings.warn(f"{path}: {source} values were stored as {target}{clipped}", stacklevel=3)
    gain = np.float32(white_of(target) / white_of(source))
    alpha = None if picture.alpha is None else stored_as(picture.alpha * gain, target)
    return replace(picture, pixels=stored_as(pixels * gain, target), alpha=alpha)
