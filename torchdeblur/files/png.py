"""PNG. Pillow would silently cut 16-bit colour to 8 bits, so libpng does the pixels."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO

import imagecodecs
import numpy as np
from PIL import Image

from .picture import Picture, split_alpha

_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"pHYs", b"tEXt", b"zTXt", b"iTXt")
_AFTER_HEADER = 33
_LARGEST_PROFILE = 2**26


def shapes(file: IO[bytes]) -> list[tuple[int, ...]]:
    width, height = struct.unpack(">II", file.read(24)[16:])
    return [(height, width)]


def read(file: IO[bytes]) -> list[Picture]:
    data = file.read()
    chunks = list(_chunks(data))
    found = dict(chunks)
    if b"acTL" in found:
        raise ValueError("it is an animated PNG, which torchdeblur does not read")
    decoded = imagecodecs.png_decode(data)
    pixels, alpha = split_alpha(decoded, decoded.ndim == 3 and decoded.shape[2] in (2, 4))
    if found[b"IHDR"][8:10] == b"\x01\x00" and alpha is None:
        pixels = pixels > 0
    icc = found.get(b"iCCP")
    icc = icc and zlib.decompressobj().decompress(icc.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    extras = {"chunks": [chunk for chunk in chunks if chunk[0] in _KEPT]}
    return [Picture(pixels, alpha, icc, found.get(b"eXIf"), extras=extras)]


def write(file: IO[bytes], pages: list[Picture]) -> None:
    (picture,) = pages
    if picture.pixels.dtype == bool:
        Image.fromarray(picture.pixels).save(buffer := io.BytesIO(), "PNG")
        data = buffer.getvalue()
    else:
        data = bytes(
            imagecodecs.png_encode(np.ascontiguousarray(picture.with_alpha_channel()), level=4)
        )
    chunks = list(picture.extras.get("chunks", []))
    chunks += [(b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc))] if picture.icc else []
    chunks += [(b"eXIf", picture.exif)] if picture.exif else []
    file.write(data[:_AFTER_HEADER])
    for kind, body in chunks:
        file.write(
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )
    file.write(data[_AFTER_HEADER:])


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
