"""Camera raw files, by rawpy. They are developed to linear light, and never written."""

from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

import tifffile

from . import exif, tiff_tags
from .picture import Picture, library
from .stack import Pages

SUFFIXES = (
    ".3fr .arw .cr2 .cr3 .crw .dng .erf .iiq .mrw .nef .nrw .orf .pef .raf .rw2 .rwl .sr2 .srw"
)
_LINEAR = {"gamma": (1, 1), "no_auto_bright": True, "adjust_maximum_thr": 0, "output_bps": 16}
"""White stays at the sensor's saturation."""


def opened(file: IO[bytes]) -> Pages:
    """Demosaiced, with the camera's white balance and sRGB's primaries."""
    rawpy = library("rawpy", "rawpy", "raw", "camera raw files")
    try:
        (raw := rawpy.RawPy()).open_buffer(file)
    except rawpy.LibRawError:
        raise ValueError("it is no camera raw file that LibRaw knows, or is damaged") from None

    def decode(_: int) -> Picture:
        pixels = raw.postprocess(**_LINEAR, use_camera_wb=True)
        picture = Picture(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
        return exif.marked(_described(picture, file, raw), 1).noting(linear=True)

    return Pages([(raw.sizes.raw_height, raw.sizes.raw_width)], decode)


def _described(picture: Picture, file: IO[bytes], raw: Any) -> Picture:
    """Most raw files are TIFF inside. The others keep the EXIF block in their preview."""
    with suppress(Exception):
        file.seek(0)
        page = tifffile.TiffFile(file).pages.first
        extras = {key: tiff_tags.extras_of(page)[key] for key in ("xmp", "iptc", "dpi")}
        return replace(picture, exif=tiff_tags.exif_of(page), extras=extras)
    with suppress(Exception):
        before, _, after = raw.extract_thumb().data.partition(exif.MARK)
        return replace(picture, exif=exif.block_of(after[: int.from_bytes(before[-2:]) - 8]))
    return picture
