"""PNG. Pillow would silently cut 16-bit colour to 8 bits, so libpng does the pixels."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

import imagecodecs
import numpy as np

from . import exif, pillow
from .colour import in_space
from .picture import Picture, split_alpha
from .stack import Pages

_OF_THE_PIXELS = b"IHDR PLTE IEND tRNS hIST sBIT bKGD iDOT dSIG caBX iCCP eXIf cICP pHYs".split()
"""Chunks that are written anew, or that hold only for the old pixels."""
_XMP = b"XML:com.adobe.xmp\0"
_AFTER_HEADER, _LARGEST, _INCH = 33, 2**26, 0.0254


def opened(file: IO[bytes]) -> Pages:
    start = file.read(24)
    return Pages([struct.unpack(">II", start[16:])[::-1]], lambda _: _decoded(file))


def _decoded(file: IO[bytes]) -> Picture:
    file.seek(0)
    found = dict(chunks := list(_chunks(data := file.read())))
    if b"acTL" in found:
        raise ValueError("it is an animated PNG, which torchdeblur does not read")
    decoded = imagecodecs.png_decode(data)
    pixels, alpha = split_alpha(decoded, decoded.ndim == 3 and decoded.shape[2] in (2, 4))
    depth, colour = found[b"IHDR"][8:10]
    pixels = pixels > 0 if (depth, colour, alpha is None) == (1, 0, True) else pixels
    icc = found.get(b"iCCP") and _inflated(found[b"iCCP"].partition(b"\0")[2][1:])
    kept = [own for own in chunks if own[0] not in _OF_THE_PIXELS and not own[1].startswith(_XMP)]
    if (ground := found.get(b"bKGD")) and colour == 3:
        kept.append((b"bKGD", struct.pack(">3H", *found[b"PLTE"][3 * ground[0] :][:3])))
    elif ground and depth >= 8:
        kept.append((b"bKGD", ground))
    *density, is_metric = struct.unpack(">II?", found.get(b"pHYs", bytes(9)))
    kept += [(b"pHYs", found[b"pHYs"])] if any(density) and not is_metric else []
    extras = {"chunks": kept, "dpi": is_metric and tuple(n * _INCH for n in density)}
    for text in (body.removeprefix(_XMP) for _, body in chunks if body.startswith(_XMP)):
        packet = text[2:].split(b"\0", 2)[2] if text[0] < 2 else text
        extras["xmp"] = _inflated(packet) if text[0] == 1 else packet
    picture = Picture(pixels, alpha, icc, exif.block_of(found.get(b"eXIf")), extras=extras)
    return exif.upright(in_space(picture, *found.get(b"cICP", b"\1\1")[:2]))


def write(file: IO[bytes], pages: list[Picture]) -> None:
    (picture,) = pages
    pixels, get = np.ascontiguousarray(picture.with_alpha_channel()), picture.extras.get
    is_binary = pixels.dtype == bool
    data = (
        pillow.encoded("PNG", Picture(pixels))
        if is_binary
        else imagecodecs.png_encode(pixels, level=4)
    )
    chunks = [
        (b"cICP", get("cicp") and bytes([*picture.extras["cicp"], 0, 1])),
        (b"iCCP", picture.icc and b"ICC profile\0\0" + zlib.compress(picture.icc)),
        *get("chunks", []),
        (
            b"pHYs",
            get("dpi") and struct.pack(">II?", *(round(n / _INCH) for n in get("dpi", ())), 1),
        ),
        (b"eXIf", picture.exif),
        (b"iTXt", get("xmp") and _XMP + bytes(4) + picture.extras["xmp"]),
    ]
    file.write(data[:_AFTER_HEADER])
    for chunk in (kind + body for kind, body in chunks if body):
        file.write((len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4))
    file.write(data[_AFTER_HEADER:])


def _inflated(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _LARGEST)


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """All but the pixels."""
    position, kind = 8, b""
    while kind != b"IEND":
        if position + 12 > len(data):
            raise ValueError("the file is cut short")
        length, kind = struct.unpack_from(">I4s", data, position)
        if kind != b"IDAT":
            yield kind, data[position + 8 : position + 8 + length]
        position += length + 12
