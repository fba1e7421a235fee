"""A TIFF page's tags: which of them stay true, and those that other formats can hold too."""

import io
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin

from . import exif
from .picture import Picture

DIRECTORIES = {ExifTags.IFD.Exif: 34664, ExifTags.IFD.GPSInfo: 34854}
"""tifffile will not write these tags, so an unused neighbour holds each one's place."""
_DESCRIPTION, _XMP, _IPTC, _PHOTOSHOP = 270, 700, 33723, 34377
_CAPTIONS = re.compile(rb"8BIM\x04\x04(?:\0\0|\x04IPTC\0)(....)(.*)", re.DOTALL)
"""IPTC among Photoshop's resources, with its length."""
_IN_EXIF = {269, 271, 272, 274, 305, 306, 315, 316, 33432, 18246, *range(40091, 40096), 50708}
"""Names, dates, copyright, the orientation, and Windows' captions."""
_OF_THE_PIXELS = {*range(254, 267), 273, *range(277, 285), 288, 289, 292, 293, 296, 317, 320}
_OF_THE_PIXELS |= {*range(322, 342), 347, 400, *range(512, 533), 32997, 32998, 34675, 50838, 50839}
"""How they are stored, their range, and what is written from elsewhere."""
_POINTERS = {*range(33628, 33632), 33471, 33560, 34361, 34362, 34412, 37724, 40965, 50740}
"""Microscopes' blocks with places in the old file, and Photoshop's layers."""
_ELSEWHERE = {*_OF_THE_PIXELS, *_POINTERS, *DIRECTORIES, _XMP, _IPTC, _PHOTOSHOP}


def _carried(page: Any, skipped: set[int]) -> Iterator[Any]:
    """The tags that stay true, as tifffile writes them, and little-endian."""
    for tag in page.tags:
        if tag.code not in _ELSEWHERE | skipped and tag.dtype not in (13, 18):
            size = struct.calcsize("<" + tag.dataformat[-1])
            values = np.frombuffer(_raw(tag), f"{page.parent.byteorder}u{size}")
            yield _entry(tag.code, tag.dtype, values.astype(f"<u{size}").tobytes())


def _from_exif(block: bytes) -> Iterator[Any]:
    """The same of an EXIF block's first directory."""
    directory, file = TiffImagePlugin.ImageFileDirectory_v2(block[:8]), io.BytesIO(block)
    file.seek(directory.next)
    directory.load(file)
    for code in set(directory) - _ELSEWHERE:
        kind, value = directory.tagtype[code], directory[code]
        if not isinstance(value, str | bytes):
            parts = [
                (x.numerator, x.denominator) if kind in (5, 10) else x for x in np.ravel(value)
            ]
            value = np.array(parts, "<" + tifffile.TIFF.DATA_FORMATS[kind][-1]).tobytes()
        yield _entry(
            code, kind, value.encode("latin-1") + b"\0" if isinstance(value, str) else value
        )


def _entry(code: int, kind: int, data: bytes) -> tuple[Any, ...]:
    return (
        code,
        kind,
        len(data) // struct.calcsize("<" + tifffile.TIFF.DATA_FORMATS[kind]),
        data,
        False,
    )


def extras_of(page: Any) -> dict[str, Any]:
    is_first, unit = page.index == 0, page.resolutionunit
    across = "XResolution" in page.tags and tuple(page.tags.valueof(n, (1, 1)) for n in (282, 283))
    turn = [exif.ORIENTATION] * (page.tags.valueof(exif.ORIENTATION) != 1)
    return _captions_of(page) | {
        "resolution": (across, unit) if across else None,
        "dpi": across and unit in (2, 3) and min(page.resolution) > 0 and page.get_resolution(2),
        "description": "" if is_first and _is_a_caption(page) else page.description,
        "tags": [*_carried(page, {_DESCRIPTION, *(_IN_EXIF if is_first else turn)})],
        "no data": page.nodata if "GDAL_NODATA" in page.tags else None,
        "unread": [f"tag {tag.name}" for tag in page.tags if tag.code in _POINTERS],
    }


def _captions_of(page: Any) -> dict[str, Any]:
    """Its XMP, and its IPTC among Photoshop's resources, as JPEG has it."""
    tags = (page.tags.get(code) for code in (_XMP, _IPTC, _PHOTOSHOP))
    xmp, iptc, resources = (b"" if tag is None else _raw(tag) for tag in tags)
    if iptc and not _CAPTIONS.search(resources):
        resources += b"8BIM\4\4\0\0" + len(iptc).to_bytes(4) + iptc + bytes(len(iptc) % 2)
    return {"xmp": xmp, "iptc": resources}


def _raw(tag: Any) -> bytes:
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.parent.filehandle.read(tag.valuebytecount)


def _is_a_caption(page: Any) -> bool:
    return len(page.description) < 4096 and not (page.is_ome or page.is_imagej or page.is_shaped)


def exif_of(page: Any) -> bytes | None:
    wanted = {*_IN_EXIF, *DIRECTORIES, *[_DESCRIPTION] * _is_a_caption(page)}
    source, tags = Image.Exif(), Image.Exif()
    source.bigtiff, source.endian = page.parent.is_bigtiff, page.parent.byteorder
    source.load_from_fp(page.parent.filehandle, page.offset)
    for tag in sorted(wanted.intersection(source)):
        if (value := source.get_ifd(tag) if tag in DIRECTORIES else source[tag]) != {}:
            tags[tag] = exif.faithful(value)
    return exif.block_of(tags.tobytes()) if tags else None


def to_write(picture: Picture, is_first: bool) -> dict[str, Any]:
    """The arguments that give tifffile all that describes the page, but for EXIF's directories."""
    get, block = picture.extras.get, is_first and picture.exif
    found = [*_from_exif(block)] if block else []
    found += [
        _entry(code, 1, get(key) or b"") for code, key in ((_XMP, "xmp"), (_PHOTOSHOP, "iptc"))
    ]
    if iptc := _CAPTIONS.search(get("iptc") or b""):
        found.append(_entry(_IPTC, 7, iptc[2][: int.from_bytes(iptc[1])]))
    tags = {tag[0]: tag for tag in (*found, *get("tags", [])) if tag[3]}
    caption, software = (tags.pop(code, [b""] * 4)[3].rstrip(b"\0") for code in (_DESCRIPTION, 305))
    resolution, unit = get("resolution") or ((get("dpi"), 2) if get("dpi") else (None, 1))
    return {
        "description": get("description", "").encode() or caption or None,
        "software": software or "torchdeblur",
        "resolution": resolution,
        "resolutionunit": unit,
        "iccprofile": picture.icc,
        "extratags": list(tags.values()),
    }
