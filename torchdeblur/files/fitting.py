"""Pictures as a format can hold them. What it has no room for is refused or named."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import exif, jpeg
from .colour import for_display
from .formats import FITS, HEIC, JPEG, NPY, Format, to_write
from .picture import FileError, Picture, stored_as, straight, white_of

_METADATA = {
    "icc": "colour profile",
    "cicp": "HDR colour space",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "appended": "gain map, depth map or motion clip",
    "maps": "depth or gain map",
    "segments": "JPEG comments and segments",
    "chunks": "PNG text and chunks",
    "boxes": "JPEG 2000 boxes",
    "tags": "TIFF tags",
    "description": "description",
    "header": "FITS header",
}
_ANNOUNCING = re.compile(
    rb"<Container:Directory.*</Container:Directory>|\s(hdrgm:\w+|G?Camera:M\w+)=(\".*?\"|'.*?')"
    rb"|<(hdrgm:\w+|G?Camera:M\w+)>.*?</\3>",
    re.DOTALL,
)
"""The XMP that tells of what is appended."""
_LOOK = "cicp", "premultiplied", "inverted", "linear", "shown"
_COLOUR_CHUNKS = b"gAMA", b"cHRM", b"sRGB"


def fitted(path: Path, pages: Iterable[Picture]) -> list[Picture]:
    form = to_write(path)
    pages = list(pages) if form is NPY else [plane for page in pages for plane in _planes(page)]
    if len(pages) != 1 and "pages" not in form.holds:
        raise FileError(f"{path}: {len(pages)} pages or planes need a TIFF file")
    pages = [page if form in (NPY, FITS) else for_display(page) for page in pages]
    pages = [_typed(jpeg.fitting(page) if form is JPEG else page, form, path) for page in pages]
    name_losses(path, pages[0])
    if "appended" in form.holds and pages[0].extras.get("appended"):
        return pages
    return [
        page.noting(xmp=_ANNOUNCING.sub(b"", page.extras.get("xmp") or b"") or None)
        for page in pages
    ]


def name_losses(path: Path, picture: Picture) -> None:
    form, parts = to_write(path), picture.extras.copy()
    parts["icc"] = picture.icc
    # Every TIFF writer signs its files, and tifffile states their shape.
    parts["exif"] = set(exif.tags_of(picture.exif)) - {exif.ORIENTATION, 305}
    parts["description"] = re.sub(r'^{"shape": [^"]*$', "", parts.get("description", ""))
    lost = [name for key, name in _METADATA.items() if parts.get(key) and key not in form.holds]
    if lost := [*lost, *parts.get("unread", [])]:
        warnings.warn(
            f"{path}: this {form.name} file cannot hold its {'; '.join(lost)}", stacklevel=4
        )


def stripped(picture: Picture) -> Picture:
    """With only what its look depends on. What is wholly transparent is blanked."""
    extras: dict[str, Any] = {key: picture.extras.get(key) for key in _LOOK}
    extras["chunks"] = [own for own in picture.extras.get("chunks", []) if own[0] in _COLOUR_CHUNKS]
    pixels = picture.pixels.copy()
    pixels[picture.alpha == 0] = 0
    return replace(picture, pixels=pixels, exif=None, extras=extras)


def _planes(picture: Picture) -> list[Picture]:
    if picture.ndim == 2:
        is_grey = picture.pixels.shape[2:] == (1,)
        return [replace(picture, pixels=picture.pixels[..., 0]) if is_grey else picture]
    alphas = [None] * len(picture.pixels) if picture.alpha is None else picture.alpha
    # The description is of the whole stack, and belongs on its first page.
    pages = [picture, *[picture.noting(description="")] * (len(alphas) - 1)]
    parts = zip(pages, picture.pixels, alphas, strict=True)
    return [replace(page, pixels=pixels, alpha=alpha, ndim=2) for page, pixels, alpha in parts]


def _typed(picture: Picture, form: Format, path: Path) -> Picture:
    pixels, source, types = picture.pixels, picture.pixels.dtype, form.types.split()
    bands = pixels.shape[2:] not in ((), (3,)) and not picture.cmyk
    for name, present in {
        "alpha": picture.alpha is not None,
        "inks": picture.cmyk,
        "bands": bands,
    }.items():
        if present and name not in form.holds:
            raise FileError(f"{path}: {form.name} has no room for its {name}: use TIFF")
    if max(pixels.shape[:2]) > form.longest:
        raise FileError(f"{path}: {form.name} holds {form.longest} px a side: use TIFF")
    if not types:
        return picture
    if picture.extras.get("premultiplied") and form is not HEIC:
        pixels = stored_as(straight(picture), source)
    if picture.extras.get("inverted"):
        pixels = stored_as(white_of(source) - pixels, source)
    if source.name in types:
        return replace(picture, pixels=pixels)
    is_shown = source.kind == "f" and (picture.extras.get("shown") or np.abs(pixels).max() < 1.5)
    if not (is_shown or source.name in ("bool", "uint16")):
        raise FileError(f"{path}: this format cannot hold these {source} values: use TIFF")
    target = np.dtype(types[-1])
    if source.kind != "b":
        clipped = ", clipped to [0, 1]" * (source.kind == "f")
        warnings.warn(f"{path}: {source} values were stored as {target}{clipped}", stacklevel=5)
    gain = np.float32(white_of(target) / white_of(source))
    alpha = None if picture.alpha is None else stored_as(picture.alpha * gain, target)
    return replace(picture, pixels=stored_as(pixels * gain, target), alpha=alpha)
