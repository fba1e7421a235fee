"""TIFF pages, by tifffile."""

import re
import struct
from collections.abc import Iterable
from itertools import chain
from typing import IO, Any

import numpy as np
import tifffile
from PIL import ExifTags, TiffImagePlugin

from . import exif, ome, tiff_tags
from .picture import Picture, split_alpha

_COLOUR, _EXTRA = tifffile.PHOTOMETRIC, tifffile.EXTRASAMPLE
_DESCRIPTION = 270


def check_whole(tiff: Any) -> None:
    """tifffile passes over the pages and the description that lie beyond the end of a file."""
    if not len(tiff.pages):
        raise ValueError("it holds no image")
    file, form, first = tiff.filehandle, tiff.tiff, tiff.pages.first

    def number(place: int, layout: str) -> int:
        file.seek(place)
        return struct.unpack(layout, file.read(struct.calcsize(layout)))[0]

    entries = range(number(first.offset, form.tagnoformat))
    places = (first.offset + form.tagnosize + n * form.tagsize for n in entries)
    # Some writers point from the last page to the file's very end.
    ends = [number(tiff.pages.next_page_offset, form.offsetformat)]
    for place in places:
        if number(place, form.byteorder + "H") == _DESCRIPTION and _DESCRIPTION not in first.tags:
            # After its code and its type come its length and its offset.
            ends.append(sum(number(place + n, form.offsetformat) for n in (4, 4 + form.offsetsize)))
    if max(ends) > file.size:
        raise ValueError("it is cut short: pages or their description are missing")


def read_page(page: Any, block: bytes | None) -> list[Picture]:
    """Its planes, with this EXIF block."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if page.compression != 1 and max(ends, default=0) > page.parent.filehandle.size:
        raise ValueError("it is cut short: pixels are missing")
    colour = page.photometric
    if colour not in (0, 1, 2, 3, 5) and not (
        colour == _COLOUR.YCBCR and page.compression in (6, 7)
    ):
        raise ValueError(f"torchdeblur does not read {getattr(colour, 'name', colour)} TIFF files")
    planes = page.asarray(squeeze=False)
    planes = np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:4], -1)
    if colour == _COLOUR.PALETTE:
        # TIFF stores every palette in 16 bits.
        widened = any((page.colormap % n == 0).all() for n in (256, 257))
        palette = (page.colormap >> 8).astype(np.uint8) if widened else page.colormap
        planes = palette.T[planes[..., 0].astype(int)]
    elif 1 < page.bitspersample < 8:
        planes = planes * np.uint8(255 // (2**page.bitspersample - 1))
    extras = tiff_tags.extras_of(page) | {"inverted": colour == _COLOUR.MINISWHITE}
    extras["premultiplied"] = page.extrasamples[-1:] == (_EXTRA.ASSOCALPHA,)
    if colour == _COLOUR.PALETTE or (page.planarconfig == 2 and page.is_shaped):
        # A description may state a layout that the output will not have.
        extras["description"] = ""
    parts = (
        split_alpha(x, has_alpha(page)) if x.shape[2] > 1 else (x[..., 0], None) for x in planes
    )
    inks = colour == _COLOUR.SEPARATED
    return [exif.upright(Picture(x, a, page.iccprofile, block, inks, 2, extras)) for x, a in parts]


def has_alpha(page: Any) -> bool:
    stated = bool(page.extrasamples) and page.extrasamples[-1] != _EXTRA.UNSPECIFIED
    return stated and page.samplesperpixel > 1 and page.photometric != _COLOUR.PALETTE


def write(file: IO[bytes], pages: list[Picture]) -> None:
    stated = re.search(r"\nimages=(\d+)", pages[0].extras.get("description", ""))
    if stated and int(stated[1]) > len(pages):
        # It describes the ImageJ stack that these pages were taken from.
        pages = [pages[0].noting(description=""), *pages[1:]]
    stream(file, pages, [len(pages)])


def stream(file: IO[bytes], pages: Iterable[Picture], outer: Iterable[int]) -> None:
    """Pages as they come. They run over axes of the lengths `outer`."""
    first = next(pages := iter(pages))
    large, tags = np.prod([*outer, first.pixels.nbytes]) > 2**31, exif.tags_of(first.exif)
    directories = {n: tags.get_ifd(n) for n in tiff_tags.DIRECTORIES if n in tags and not large}
    with tifffile.TiffWriter(file, bigtiff=bool(large), byteorder="<") as tiff:
        for page in chain([first], pages):
            described = tiff_tags.to_write(page, page is first)
            if (described["description"] or b"").rstrip().endswith(b"OME>"):
                xml = ome.alone(described["description"].decode(), page.pixels.dtype.name)
                described["description"] = xml.encode() or None
            places = (tiff_tags.DIRECTORIES[n] for n in directories if page is first)
            described["extratags"] += [(code, "I", 1, 0, False) for code in places]
            tiff.write(page.with_alpha_channel(), **_layout(page), **described)
    for tag, entries in directories.items():
        _append_directory(file, tag, entries)


def _layout(picture: Picture) -> dict[str, Any]:
    channels, get = picture.pixels[0, 0].size, picture.extras.get
    grey = _COLOUR.MINISWHITE if get("inverted") else _COLOUR.MINISBLACK
    colour = _COLOUR.SEPARATED if picture.cmyk else _COLOUR.RGB if channels == 3 else grey
    others = [0] * (channels - 1) if colour == grey else []
    if picture.alpha is not None:
        others.append(_EXTRA.ASSOCALPHA if get("premultiplied") else _EXTRA.UNASSALPHA)
    layout = {"photometric": colour, "extrasamples": others or None, "compression": "zlib"}
    return layout | {"planarconfig": "contig" if others or channels > 1 else None, "metadata": None}


def _append_directory(file: IO[bytes], tag: int, entries: dict[int, Any]) -> None:
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        place = tiff.pages.first.tags[tiff_tags.DIRECTORIES[ExifTags.IFD(tag)]].offset
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=tag)
    directory.update(exif.faithful(entries))
    end = file.seek(0, 2)
    file.write(b"\0" * (end % 2) + directory.tobytes(end + end % 2))
    file.seek(place)
    file.write(struct.pack("<HHII", tag, 4, 1, end + end % 2))
