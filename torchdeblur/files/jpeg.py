"""JPEG, with the segments that Pillow drops and what phones append: gain maps, depths and clips."""

import re
from dataclasses import replace
from typing import IO

import numpy as np
import simplejpeg
from PIL import ExifTags

from . import exif, pillow
from .picture import Picture
from .stack import Pages

_MARKER = re.compile(rb"\xff[^\0\x01\xd0-\xd8\xff]")
_HANDLED = re.compile(rb"JF[IX][FX]\0|Exif\0|http://ns.adobe.com/xap/|ICC_PROF|Adobe|Photoshop 3")
"""Segments that are written anew."""
_PHOTOSHOP, _INDEX = b"Photoshop 3.0\0", b"MPF\0"
_LONGEST = 65500
"""Bytes that a segment holds, with room for its name."""


def opened(file: IO[bytes]) -> Pages:
    image = pillow.header("JPEG", file)

    def decode(_: int) -> Picture:
        file.seek(0)
        _refuse_damage(data := file.read())
        picture = pillow.decoded(image, file)
        return exif.upright(_with_the_rest(picture, data))

    return Pages([image.size[::-1]], decode)


def _refuse_damage(data: bytes) -> None:
    """Pillow hides the decoder's complaints, and fills in grey. A few stray bytes do no harm."""
    try:
        simplejpeg.decode_jpeg(
            data, "CMYK" if _has_inks(data) else "GRAY", min_factor=8, min_width=1
        )
    except ValueError as error:
        if re.match(r"Premature|Corrupt JPEG data: (?!\d\d? extraneous)", str(error)):
            raise ValueError(f"its picture is damaged ({error})") from None


def _has_inks(data: bytes) -> bool:
    return simplejpeg.decode_jpeg_header(data, strict=False)[2] in ("CMYK", "YCCK")


def _with_the_rest(picture: Picture, data: bytes) -> Picture:
    segments, end = [], 2
    while (found := _MARKER.search(data, end)) and found[0] != b"\xff\xd9":
        end = found.end() + max(int.from_bytes(data[found.end() : found.end() + 2]), 2)
        if found[0] >= b"\xff\xe0":
            segments.append((found[0], data[found.end() + 2 : end]))
    end = found.end() if found else len(data)
    iptc = b"".join(x.removeprefix(_PHOTOSHOP) for _, x in segments if x.startswith(_PHOTOSHOP))
    index = next((body for _, body in segments if body.startswith(_INDEX)), b"")
    appended = data[end:] if data[end:].strip(b"\0\xff") else b""
    if index and (_images_in(index)[1:, 0] >> 16 & 255 == 1).all():
        # Those are previews, which still show the blur.
        appended = b""
    # A signature (C2PA) is of the old pixels.
    signed = any(marker == b"\xff\xeb" and b"c2pa" in body for marker, body in segments)
    kept = [(marker, body) for marker, body in segments if not _HANDLED.match(body)]
    kept = [own for own in kept if not (signed and own[0] == b"\xff\xeb")]
    picture = picture.noting(iptc=iptc, unread=["content credentials"] * signed)
    picture = picture.noting(segments=[own for own in kept if appended or own[1] is not index])
    if appended or b"mwg-rs:" in (picture.extras["xmp"] or b""):
        # Maps and faces' regions lie as the picture was stored, and so it is stored that way again.
        picture = picture.noting(stored=exif.tags_of(picture.exif).get(exif.ORIENTATION))
    return picture.noting(appended=appended, reach=end - data.find(index))


def _images_in(index: bytes | memoryview) -> np.ndarray:
    """A view of the index's rows: each image's kind, length and offset (CIPA DC-007)."""
    table = exif.tags_of(bytes(index[4:])).get(0xB002, b"")
    dtype, start = "<u4" if index[4:6] == b"II" else ">u4", bytes(index).find(table)
    return np.frombuffer(index, dtype, len(table) // 16 * 4, start).reshape(-1, 4)


def fitting(picture: Picture) -> Picture:
    """Less what is too long for a segment."""
    lost = list(picture.extras.get("unread", []))
    if len(picture.exif or b"") > _LONGEST:
        tags = exif.tags_of(picture.exif)
        tags.get_ifd(ExifTags.IFD.Exif).pop(ExifTags.Base.MakerNote, None)
        fits = len(block := tags.tobytes()) < _LONGEST
        picture = replace(picture, exif=exif.block_of(block) if fits else None)
        lost.append("maker's notes" if fits else "EXIF")
    if len(picture.extras.get("xmp") or b"") > _LONGEST:
        picture, lost = picture.noting(xmp=None), [*lost, "XMP"]
    return picture.noting(unread=lost)


def write(file: IO[bytes], pages: list[Picture]) -> None:
    (picture,) = pages
    extras, iptc = picture.extras, picture.extras.get("iptc") or b""
    if (stored := extras.get("stored", 1)) in range(2, 9):
        picture = exif.marked(exif.turned(picture, {6: 8, 8: 6}.get(stored, stored)), stored)
    parts = (_PHOTOSHOP + iptc[n : n + _LONGEST] for n in range(0, len(iptc), _LONGEST))
    segments = [*((b"\xff\xed", part) for part in parts), *extras.get("segments", [])]
    extra = b"".join(marker + (len(body) + 2).to_bytes(2) + body for marker, body in segments)
    data = bytearray(pillow.encoded("JPEG", picture, extra=extra))
    # Pillow allows a progressive file two bytes a pixel, which a grainy picture outgrows.
    if extras.get("progressive") and len(data) < 1.8 * np.prod(picture.pixels.shape[:2]):
        data = bytearray(pillow.encoded("JPEG", picture, extra=extra, progressive=True))
    for index in (body for _, body in segments if body.startswith(_INDEX)):
        start = data.index(index)
        images = _images_in(memoryview(data)[start : start + len(index)])
        images[:1, 1] = len(data)
        images[1:, 2] = images[1:, 2].astype(int) + len(data) - start - extras["reach"]
    file.writelines([data, extras.get("appended", b"")])
