"""The one reader and writer of image files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import npy, png, tiff
from .atomic import created
from .photo import JPEG, WEBP
from .picture import MAX_PIXELS, FileError, Picture, count_pixels, stored_as, white_of

PathName = str | PathLike[str]

FORMATS: dict[str, Any] = {
    ".png": png,
    ".jpg": JPEG,
    ".jpeg": JPEG,
    ".webp": WEBP,
    ".tif": tiff,
    ".tiff": tiff,
    ".npy": npy,
}
OTHER_FORMATS = {
    **{
        f".{name}": name.upper()
        for name in ("avif", "bmp", "exr", "fits", "gif", "heic", "heif", "jxl", "psd")
    },
    **{
        f".{name}": "camera raw"
        for name in ("arw", "cr2", "cr3", "dng", "nef", "orf", "raf", "rw2")
    },
    **{f".{name}": "microscope" for name in ("czi", "lif", "nd2")},
}
_HYPERSTACK = re.compile(r'(\nchannels=|\nframes=|Size[CT]=")(?!1\b)\d|"shape": \[(\d+, ){3}\d\d')
"""How ImageJ, OME and tifffile describe pages that run over more than depth."""
_SIGNATURES = {
    b"\x89PNG": png,
    b"\xff\xd8": JPEG,
    b"RIFF": WEBP,
    b"II*": tiff,
    b"II+": tiff,
    b"MM\0": tiff,
    b"\x93NUMPY": npy,
}
_OTHER_SIGNATURES = {
    b"GIF8": "GIF",
    b"BM": "BMP",
    b"%PDF": "PDF",
    b"ftyphei": "HEIC",
    b"ftypavif": "AVIF",
}


@contextmanager
def blamed_on(path: PathName) -> Iterator[None]:
    """Decoders fail in many ways on a damaged file. Each becomes one error that names the file."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or "the file is damaged"
        raise FileError(f"{path}: {cause}") from error


def _format_of(path: PathName, file: IO[bytes]) -> Any:
    """By content, since extensions lie. A raw file looks like TIFF, but shows only a preview."""
    head, other = file.read(16), OTHER_FORMATS.get(Path(path).suffix.lower())
    file.seek(0)
    found = next((f for signature, f in _SIGNATURES.items() if head.startswith(signature)), None)
    if found and not (found is tiff and other):
        return found
    other = next(
        (n for s, n in _OTHER_SIGNATURES.items() if s in (head[: len(s)], head[4 : 4 + len(s)])),
        other,
    )
    what = (
        f"it is a {other} file"
        if other
        else "it is not a known image format"
        if head
        else "it is empty"
    )
    raise ValueError(f"{what}; torchdeblur reads PNG, JPEG, WebP, TIFF and .npy")


def page_shapes(path: PathName, max_pixels: int = MAX_PIXELS) -> list[tuple[int, ...]]:
    """The size of each page, from the header alone, provided that they are within the limit."""
    with blamed_on(path), open(path, "rb") as file:
        shapes: list[tuple[int, ...]] = _format_of(path, file).shapes(file)
        if (pixels := count_pixels(shapes)) > max_pixels:
            raise ValueError(
                f"it claims {pixels:,} pixels, over the limit of {max_pixels:,} (max-pixels)"
            )
        return shapes


def read_pages(path: PathName, *, ndim: int = 2, max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Every page of a file. With `ndim=3` they are stacked into one volume."""
    page_shapes(path, max_pixels)
    with blamed_on(path), open(path, "rb") as file:
        form = _format_of(path, file)
        pages = [page.upright() for page in form.read(file)]
        first = pages[0]
        if form is npy:
            if first.pixels.ndim not in (ndim, ndim + 1):
                raise ValueError(
                    f"an array of shape {first.pixels.shape} is no image with ndim={ndim}"
                )
            return [replace(first, ndim=ndim)]
        if ndim == 2:
            return pages
        if len({(p.with_alpha_channel().shape, p.pixels.dtype) for p in pages}) > 1:
            raise ValueError("its pages differ in size or type, so they form no volume")
        if first.pixels.ndim == 2 and _HYPERSTACK.search(first.extras.get("description", "")):
            raise ValueError("it is a hyperstack: save each channel and time as a stack of its own")
        alpha = (
            None
            if first.alpha is None
            else np.stack([p.with_alpha_channel()[..., -1] for p in pages])
        )
        return [replace(first, pixels=np.stack([p.pixels for p in pages]), alpha=alpha, ndim=3)]


def read_image(path: PathName, *, ndim: int = 2, max_pixels: int = MAX_PIXELS) -> Picture:
    """A PNG, JPEG, WebP, TIFF or `.npy` file, upright and at its own depth."""
    first, *others = read_pages(path, ndim=ndim, max_pixels=max_pixels)
    if others:
        raise FileError(f"{path}: it has {len(others) + 1} pages: use read_pages, or ndim=3")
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
    if form is not tiff and len(pages) != 1:
        raise FileError(f"{path}: {len(pages)} pages or planes need a TIFF file")
    if form not in (tiff, npy):
        pages = [_fitted(pages[0], form, path)]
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
    """The picture in a type that PNG, JPEG or WebP holds."""
    pixels, source = picture.pixels, picture.pixels.dtype
    if picture.alpha is not None and form is JPEG:
        raise FileError(f"{path}: JPEG has no alpha channel: use PNG or TIFF")
    if pixels.shape[2:] not in ((), (3,)) and not (picture.cmyk and form is JPEG):
        raise FileError(
            f"{path}: this format cannot hold {'CMYK' if picture.cmyk else pixels.shape}: use TIFF"
        )
    if picture.extras.get("photometric") == 0:
        pixels = stored_as(white_of(source) - pixels, source)
    if source == np.uint8 or (form is png and source in (bool, np.uint16)):
        return replace(picture, pixels=pixels)
    if (
        source.kind == "i"
        or (source.itemsize > 2 and source.kind == "u")
        or (source.kind == "f" and not np.abs(pixels).max() < 1.5)
    ):
        raise FileError(f"{path}: this format cannot hold these {source} values: use TIFF")
    target = np.dtype(np.uint16 if form is png else np.uint8)
    if source.kind != "b":
        clipped = ", clipped to [0, 1]" if source.kind == "f" else ""
        warnings.warn(f"{path}: {source} values were stored as {target}{clipped}", stacklevel=3)
    gain = np.float32(white_of(target) / white_of(source))
    alpha = None if picture.alpha is None else stored_as(picture.alpha * gain, target)
    return replace(picture, pixels=stored_as(pixels * gain, target), alpha=alpha)
