"""TIFF, by tifffile."""

import re
import struct
import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import IO, Any

import numpy as np
import tifffile
from PIL import ExifTags, Image, TiffImagePlugin

from .picture import Picture, split_alpha

_COLOUR = tifffile.PHOTOMETRIC
_EXTRA = tifffile.EXTRASAMPLE
_DESCRIPTION = 270
_TEXT_TAGS = (271, 272, 306, 315, 33432)
"""Make, model, date, artist and copyright."""
_NO_DATA = 42113
_CARRIED = (33550, 33922, 34264, 34735, 34736, 34737, 42112, _NO_DATA, 50844)
"""GeoTIFF's and GDAL's tags, which place the pixels on the ground."""
_DIRECTORIES = {ExifTags.IFD.Exif: 34664, ExifTags.IFD.GPSInfo: 34854}
"""tifffile will not write these tags, so an unused neighbour holds each one's place."""
HYPERSTACK = re.compile(r'(\nchannels=|\nframes=|Size[CT]=")(?!1\b)\d|"shape": \[(\d+, ){3}\d\d')
"""How ImageJ, OME and tifffile describe pages that run over more than depth."""


def shapes(file: IO[bytes]) -> list[tuple[int, ...]]:
    with tifffile.TiffFile(file) as tiff:
        return [
            (p.imagedepth, p.imagelength, p.imagewidth, (p.samplesperpixel + 3) // 4)
            for p in _pages(tiff)
        ]


def check_whole(tiff: Any) -> None:
    """tifffile passes over the pages and the description that lie beyond the end of a file."""
    if not len(tiff.pages):
        return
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


def _pages(tiff: tifffile.TiffFile) -> list[Any]:
    """Without the reduced copies that some files carry as previews."""
    check_whole(tiff)
    pages: list[Any] = list(tiff.pages)
    if tiff.is_imagej and (tiff.imagej_metadata or {}).get("images", 1) > len(pages):
        raise ValueError("it is an ImageJ stack without a page for each plane: use the command")
    return [page for page in pages if not page.is_reduced] or pages


def read(file: IO[bytes]) -> list[Picture]:
    with tifffile.TiffFile(file) as tiff:
        pages = _pages(tiff)
        if not pages:
            raise ValueError("it holds no image")
        exif = read_exif(file, pages[0])
        return [picture for page in pages for picture in read_page(page, exif)]


def read_page(page: Any, exif: bytes | None) -> list[Picture]:
    colour, planes = page.photometric, page.asarray(squeeze=False)
    decoded_to_rgb = colour == _COLOUR.YCBCR and page.compression in (6, 7)
    known = _COLOUR.MINISWHITE, _COLOUR.MINISBLACK, _COLOUR.RGB, _COLOUR.PALETTE, _COLOUR.SEPARATED
    if colour not in known and not decoded_to_rgb:
        raise ValueError(f"torchdeblur does not read {getattr(colour, 'name', colour)} TIFF files")
    planes = np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:4], -1)
    if colour == _COLOUR.PALETTE:
        planes = _eight_bit_if_it_was(page.colormap.T)[planes[..., 0].astype(int)]
    elif 1 < page.bitspersample < 8:
        planes = planes * np.uint8(255 // (2**page.bitspersample - 1))
    # A description may state a layout that the output will not have.
    relaid = colour == _COLOUR.PALETTE or (page.planarconfig == 2 and page.is_shaped)
    extras = {
        "photometric": colour if colour == _COLOUR.MINISWHITE else None,
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit if "XResolution" in page.tags else 1,
        "description": "" if relaid else page.description,
        "tags": [
            (tag.code, tag.dtype, tag.count, _stored(tag), True)
            for tag in page.tags
            if tag.code in _CARRIED
        ],
        "no data": page.nodata if _NO_DATA in page.tags else None,
        "premultiplied": page.extrasamples[-1:] == (_EXTRA.ASSOCALPHA,),
    }
    parts: Any = (
        split_alpha(plane, has_alpha(page)) if plane.shape[-1] > 1 else (plane[..., 0], None)
        for plane in planes
    )
    return [
        Picture(pixels, alpha, page.iccprofile, exif, colour == _COLOUR.SEPARATED, extras=extras)
        for pixels, alpha in parts
    ]


def _stored(tag: Any) -> Any:
    return tag.value.encode() if isinstance(tag.value, str) else tag.value


def has_alpha(page: Any) -> bool:
    stated = bool(page.extrasamples) and page.extrasamples[-1] != _EXTRA.UNSPECIFIED
    return stated and page.samplesperpixel > 1 and page.photometric != _COLOUR.PALETTE


def for_a_copy(description: str) -> str:
    """OME's description without its file's identity, which would lead readers to the old pixels."""
    if not description.rstrip().endswith("OME>"):
        return description
    identity = r"""<((?:\w+:)?UUID)\b[^>]*(?<!/)>[^<]*</\1>|\sUUID=["'][^"']*["']"""
    if len(set(re.findall(r"urn:uuid:[\w-]+", description))) > 1:
        warnings.warn(
            "an OME description that names other files is left out, with its voxel size and "
            "channel names: readers would take the unrestored planes from those files",
            stacklevel=2,
        )
        return ""
    description = re.sub(identity, "", description)
    return re.sub(r"""(\sBigEndian=["'])true""", r"\1false", description)


def _eight_bit_if_it_was(palette: Any) -> Any:
    """TIFF stores every palette in 16 bits."""
    widened = (palette % 256 == 0).all() or (palette % 257 == 0).all()
    return (palette >> 8).astype(np.uint8) if widened else palette


def exif_of(file: IO[bytes]) -> bytes | None:
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        return read_exif(file, tiff.pages.first)


def read_exif(file: IO[bytes], page: Any) -> bytes | None:
    wanted = [
        tag for tag in (*_TEXT_TAGS, ExifTags.Base.Orientation, *_DIRECTORIES) if tag in page.tags
    ]
    if not wanted:
        return None
    source, tags = Image.Exif(), Image.Exif()
    source.bigtiff, source.endian = page.parent.is_bigtiff, page.parent.byteorder
    source.load_from_fp(file, page.offset)
    for tag in wanted:
        if value := source.get_ifd(tag) if tag in _DIRECTORIES else source.get(tag):
            tags[tag] = value
    return tags.tobytes()[6:]


def text_tags(block: bytes | None) -> list[Any]:
    (exif := Image.Exif()).load(block or b"")
    texts = {tag: exif[tag] for tag in _TEXT_TAGS if isinstance(exif.get(tag), str)}
    return [(tag, "s", 0, text.encode(), True) for tag, text in texts.items()]


def write(file: IO[bytes], pages: list[Picture]) -> None:
    stated = re.search(r"\nimages=(\d+)", pages[0].extras.get("description", ""))
    if stated and int(stated[1]) > len(pages):
        # It describes the ImageJ stack that these pages were taken from.
        pages = [replace(pages[0], extras=pages[0].extras | {"description": ""}), *pages[1:]]
    stream(file, pages, sum(page.pixels.size for page in pages))


def stream(file: IO[bytes], pages: Iterable[Picture], values: int) -> None:
    """Pages as they come. `values` is how many numbers they hold together."""
    exif, first = Image.Exif(), next(pages := iter(pages))
    exif.load(first.exif or b"")
    large = values * first.pixels.itemsize > 2**31
    directories = {tag: exif.get_ifd(tag) for tag in _DIRECTORIES if tag in exif and not large}
    tags = text_tags(first.exif)
    tags += [(_DIRECTORIES[tag], "I", 1, 0, True) for tag in directories]
    with tifffile.TiffWriter(file, bigtiff=large, byteorder="<") as tiff:
        for index, page in enumerate(chain([first], pages)):
            _write_page(tiff, page, [] if index else tags)
    for tag, entries in directories.items():
        _append_directory(file, tag, entries)


def _write_page(tiff: tifffile.TiffWriter, picture: Picture, tags: list[Any]) -> None:
    pixels, extras = picture.with_alpha_channel(), picture.extras
    channels = picture.pixels[0, 0].size
    colour = (
        _COLOUR.SEPARATED if picture.cmyk else _COLOUR.RGB if channels == 3 else _COLOUR.MINISBLACK
    )
    others: list[Any] = [0] * (channels - 1) if colour == _COLOUR.MINISBLACK else []
    if picture.alpha is not None:
        others += [_EXTRA.ASSOCALPHA if extras.get("premultiplied") else _EXTRA.UNASSALPHA]
    tiff.write(
        pixels,
        photometric=colour if extras.get("photometric") is None else extras["photometric"],
        planarconfig="contig" if pixels.ndim == 3 else None,
        extrasamples=others or None,
        compression="zlib",
        iccprofile=picture.icc,
        resolution=extras.get("resolution"),
        resolutionunit=extras.get("resolutionunit"),
        description=for_a_copy(extras.get("description", "")).encode() or None,
        metadata=None,
        software="torchdeblur",
        extratags=[*tags, *extras.get("tags", [])],
    )


def _append_directory(file: IO[bytes], tag: int, entries: dict[int, Any]) -> None:
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        place = tiff.pages.first.tags[_DIRECTORIES[ExifTags.IFD(tag)]].offset
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=tag)
    directory.update({key: value for key, value in entries.items() if key != ExifTags.IFD.Interop})
    end = file.seek(0, 2)
    file.write(b"\0" * (end % 2) + directory.tobytes(end + end % 2))
    file.seek(place)
    file.write(struct.pack("<HHII", tag, 4, 1, end + end % 2))
