"""JPEG 2000, by OpenJPEG. Its boxes hold the profile, XMP and georeferencing."""

from typing import IO

import imagecodecs
import numpy as np

from . import pillow
from .boxes import boxes, packed
from .picture import Picture, split_alpha, stored_as
from .stack import Pages

_PROFILE = b"\2\0\0"


def opened(file: IO[bytes]) -> Pages:
    def decode(_: int) -> Picture:
        file.seek(0)
        pixels = imagecodecs.jpeg2k_decode(data := file.read())
        found = [] if data[0] else list(boxes(data))
        header = dict(boxes(dict(found).get(b"jp2h", b"")))
        has_colours, bits = pixels.ndim == 3, header.get(b"ihdr", bytes(11))[10] + 1
        if has_colours and 8 < bits < 16:
            pixels = stored_as(pixels * np.float32(65535 / (2**bits - 1)), pixels.dtype)
        icc = header[b"colr"][3:] if header.get(b"colr", b"\1")[0] > 1 else None
        kept = [box for box in found if box[0] in (b"uuid", b"xml ", b"asoc", b"uinf", b"jp2i")]
        parts = split_alpha(pixels, has_colours and pixels.shape[2] in (2, 4))
        return Picture(*parts, icc, extras={"boxes": kept, "grid": header.get(b"res ")})

    return Pages([pillow.header("JPEG2000", file).size[::-1]], decode)


def write(file: IO[bytes], pages: list[Picture]) -> None:
    (picture,) = pages
    pixels = np.ascontiguousarray(picture.with_alpha_channel())
    data = imagecodecs.jpeg2k_encode(pixels, codecformat="jp2", reversible=True, planar=False)
    *first, (_, header), image = boxes(bytes(data))
    own = {b"colr": picture.icc and _PROFILE + picture.icc, b"res ": picture.extras.get("grid")}
    inner = dict(boxes(header)) | {kind: body for kind, body in own.items() if body}
    parts = *first, (b"jp2h", packed(*inner.items())), *picture.extras.get("boxes", []), image
    file.write(packed(*parts))
