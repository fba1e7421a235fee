"""The table of formats, and opening a file by it."""

import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from io import BufferedReader
from pathlib import Path
from typing import Any, NamedTuple

from ..core.names import option
from . import fits, heif, jpeg, jpeg2000, npy, pillow, png, raw, tiff, tiff_stack
from .picture import MAX_PIXELS, FileError, PathName, blamed_on
from .stack import Stack


class Format(NamedTuple):
    """Lists of words have spaces between them.

    Attributes:
        signature: A pattern of a file's first bytes.
        write: Takes a file and its pages. Or the extension of the format that is written instead.
        holds: What it has room for, by the names of a picture's parts.
        types: Those that it holds, if not all. Any other becomes the last.
        longest: The most pixels a side.
    """

    name: str
    suffixes: str
    signature: bytes
    open: Callable[..., Stack]
    write: Any
    holds: str = ""
    types: str = ""
    longest: int = 2**31 - 1


def _pillows(name: str, suffixes: str, signature: bytes, *more: Any, plugin: str = "") -> Format:
    """Without `more` it is only read."""
    read, write = partial(pillow.opened, plugin or name), partial(pillow.write, plugin or name)
    return Format(name, suffixes, signature, read, write if more else ".png", *more)


_TAGGED, _DEEP = "icc exif xmp", "uint8 uint16"
_BY_NAME = b"(?!)"
TIFF = Format("TIFF", ".tif .tiff", rb"II[*+]|MM\0", tiff_stack.opened, tiff.write)
TIFF = TIFF._replace(holds=f"{_TAGGED} iptc tags description header alpha inks bands pages")
FITS = Format("FITS", ".fits .fit .fts", rb"SIMPLE  =", fits.Fits, fits.write, "header bands pages")
NPY = Format("NumPy", ".npy", rb"\x93NUMPY", npy.opened, npy.write, "alpha inks bands")
RAW = Format("camera raw", raw.SUFFIXES, _BY_NAME, raw.opened, ".tif")
JPEG = Format("JPEG", ".jpg .jpeg .jpe .jfif", rb"\xff\xd8", jpeg.opened, jpeg.write, longest=65500)
JPEG = JPEG._replace(holds=f"{_TAGGED} iptc segments appended inks", types="uint8")
PNG = Format("PNG", ".png", rb"\x89PNG", png.opened, png.write, f"{_TAGGED} cicp chunks alpha")
PNG = PNG._replace(types=f"bool {_DEEP}")
HEIC = Format("HEIC", ".heic .heif .hif", rb"....ftyp(he[iv]|m[is]f1)", heif.opened, heif.write)
HEIC = HEIC._replace(holds=f"{_TAGGED} cicp maps alpha pages", types=_DEEP)
JP2 = Format("JPEG 2000", ".jp2", rb"....jP  |\xffO\xffQ", jpeg2000.opened, jpeg2000.write)
JP2 = JP2._replace(holds="icc boxes alpha", types=_DEEP)
_TABLE = (
    *(PNG, JPEG, TIFF, FITS, NPY, RAW, JP2),
    _pillows("AVIF", ".avif", rb"....ftyp(....){,6}avi[fs]", f"{_TAGGED} alpha", "uint8", 65536),
    HEIC,
    _pillows("WebP", ".webp", rb"RIFF....WEBP", f"{_TAGGED} alpha", "uint8", 16383, plugin="WEBP"),
    _pillows("BMP", ".bmp", rb"BM", "", "bool uint8"),
    _pillows("PNM", ".pnm .pbm .pgm .ppm", rb"P[1-6]\s", "", f"bool {_DEEP}", plugin="PPM"),
    _pillows("TGA", ".tga", _BY_NAME, "alpha", "uint8", 65535),
    *(_pillows("GIF", ".gif", rb"GIF8"), _pillows("PSD", ".psd", rb"8BPS")),
    *(_pillows("QOI", ".qoi", rb"qoif"), _pillows("PCX", ".pcx", _BY_NAME)),
    *(
        FITS._replace(suffixes=".fz", write=".fits"),
        JP2._replace(suffixes=".j2k .jpx", write=".jp2"),
    ),
)
FORMATS = {suffix: form for form in _TABLE for suffix in form.suffixes.split()}
WRITTEN = tuple(suffix for suffix, form in FORMATS.items() if callable(form.write))
_UNREAD = ".czi", ".dcm", ".dds", ".exr", ".jxl", ".lif", ".nd2", ".sgi"
IMAGE_SUFFIXES = {*FORMATS, *_UNREAD}


def to_write(path: Path) -> Format:
    if path.suffix.lower() not in WRITTEN:
        raise FileError(f"{path}: the extension must be one of {', '.join(WRITTEN)}")
    return FORMATS[path.suffix.lower()]


def _format_of(head: bytes, suffix: str) -> Format:
    """By content, since extensions lie. But a raw file looks like TIFF, or like nothing."""
    found = next((form for form in _TABLE if re.match(form.signature, head, re.DOTALL)), None)
    named = FORMATS.get(suffix)
    if head and named and named.signature == _BY_NAME and found in (None, named is RAW and TIFF):
        return named
    if found is None:
        names = ", ".join(dict.fromkeys(form.name for form in _TABLE))
        cause = "it is not a known image format" if head else "it is empty"
        raise ValueError(f"{cause}; torchdeblur reads {names}")
    return found


def regular(path: PathName) -> BufferedReader:
    """The file, opened. A pipe or a device would never end."""
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError("it is no regular file")
    return open(path, "rb")


@contextmanager
def open_stack(
    path: PathName, max_pixels: int = MAX_PIXELS, extension: str | None = None
) -> Iterator[Stack]:
    """Any image file, if its header is within the limit. FITS files have `extension`s."""
    with ExitStack() as resources:
        with blamed_on(path):
            file = resources.enter_context(regular(path))
            form = _format_of(file.peek(64)[:64], Path(path).suffix.lower())
            stack = form.open(file, extension) if form is FITS else form.open(file)
            stack.form, stack.name = form, path
            if (pixels := sum(series.pixels for series in stack.series)) > max_pixels:
                limit = f"{max_pixels:,} ({option('max_pixels')})"
                raise ValueError(f"it claims {pixels:,} pixels, over the limit of {limit}")
        yield stack
