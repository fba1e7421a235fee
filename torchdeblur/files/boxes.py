"""The boxes of JPEG 2000 and HEIF files (ISO/IEC 14496-12)."""

import struct
from collections.abc import Iterator

Box = tuple[bytes, bytes]
"""Its kind and its content."""


def boxes(data: bytes) -> Iterator[Box]:
    place = 0
    while place + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, place)
        start = place + (16 if length == 1 else 8)
        place += max(int.from_bytes(data[place + 8 : start]) or length or len(data), 8)
        yield kind, data[start:place]


def packed(*parts: Box) -> bytes:
    return b"".join(struct.pack(">I4s", len(body) + 8, kind) + body for kind, body in parts)
