"""Keeping EXIF, XMP and IPTC true of a picture that is turned."""

import re
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from .picture import Picture

MARK = b"Exif\0\0"
ORIENTATION = ExifTags.Base.Orientation
_THUMBNAIL = re.compile(rb"8BIM\x04[\x09\x0c]\0\0(....)", re.DOTALL)
"""How Photoshop's begins, with its length."""


def block_of(data: bytes | None) -> bytes | None:
    """None if it is no TIFF structure, as where a tool has blanked it."""
    block = (data or b"").removeprefix(MARK)
    return block if block[:4] in (b"II*\0", b"MM\0*") else None


def tags_of(block: bytes | None) -> Image.Exif:
    (tags := Image.Exif()).load(block or b"")
    return tags


def faithful(values: Any) -> Any:
    """A tag's value or a directory. Pillow reads text as Latin-1, but would write it as ASCII."""
    if isinstance(values, dict):
        return {tag: faithful(own) for tag, own in values.items() if tag != ExifTags.IFD.Interop}
    return values.encode("latin-1") if isinstance(values, str) and not values.isascii() else values


def upright(picture: Picture) -> Picture:
    """Turned as its EXIF block says."""
    orientation = tags_of(picture.exif).get(ORIENTATION)
    return marked(turned(picture, orientation), 1) if orientation in range(2, 9) else picture


def turned(picture: Picture, orientation: Any) -> Picture:
    def turn(x: Any) -> Any:
        x = x.swapaxes(0, 1) if orientation > 4 else x
        down, across = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
        return np.ascontiguousarray(x[:: -1 if down else 1, :: -1 if across else 1])

    alpha = None if picture.alpha is None else turn(picture.alpha)
    return replace(picture, pixels=turn(picture.pixels), alpha=alpha)


def marked(picture: Picture, orientation: int) -> Picture:
    """With its present size and this orientation in its tags, and without a thumbnail."""
    (height, width), xmp, iptc = picture.pixels.shape[:2], *map(picture.extras.get, ("xmp", "iptc"))
    sizes = {"ImageWidth|PixelXDimension": width, "ImageLength|PixelYDimension": height}
    for names, value in ({"Orientation": orientation} | sizes).items() if xmp else ():
        xmp = re.sub(rf"((tiff|exif):({names})(=.|>))\d+".encode(), rb"\g<1>%d" % value, xmp or b"")
    if found := iptc and _THUMBNAIL.search(iptc):
        iptc = iptc[: found.start()] + iptc[found.end() + (int.from_bytes(found[1]) + 1 & ~1) :]
    values = {ORIENTATION: orientation, 256: width, 257: height, 40962: width, 40963: height}
    exif = picture.exif and _patched(picture.exif, values)
    return replace(picture, exif=exif).noting(xmp=xmp, iptc=iptc)


def _patched(block: bytes, values: dict[int, int]) -> bytes:
    """In place: writing the block anew would break the offsets in a maker's notes."""
    order, patched, tags = "<" if block[:2] == b"II" else ">", bytearray(block), tags_of(block)
    with suppress(struct.error):
        (first,) = struct.unpack_from(f"{order}I", block, 4)
        for start in filter(None, (first, tags.get(ExifTags.IFD.Exif))):
            end = start + 2 + 12 * struct.unpack_from(f"{order}H", block, start)[0]
            for place in range(start + 2, end, 12):
                if value := values.get(tag := struct.unpack_from(f"{order}H", block, place)[0]):
                    form, kind = ("HIH2x", 3) if tag == ORIENTATION else ("HII", 4)
                    struct.pack_into(order + form, patched, place + 2, kind, 1, value)
            if start == first:
                struct.pack_into("I", patched, end, 0)
        start, length = (tags.get_ifd(ExifTags.IFD.IFD1).get(tag, 0) for tag in (513, 514))
        struct.pack_into(f"{min(length, len(block))}x", patched, start)
    return bytes(patched)
