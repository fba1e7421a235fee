"""Camera raw files, by rawpy. They are developed to linear light, and never written."""

from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image, ImageCms

from . import tiff
from .optional import library
from .picture import EXIF_MARK, Picture, stored_as, white_of

SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dng", ".erf", ".iiq", ".mrw"),
    *(".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srw"),
)
_PROFILE_DATE = slice(24, 36)


def _opened(file: IO[bytes]) -> Any:
    """With its header read, and its pixels still packed."""
    rawpy = library("rawpy", "rawpy", "raw", "camera raw")
    try:
        (raw := rawpy.RawPy()).open_buffer(file)
    except rawpy.LibRawError:
        raise ValueError("it is no camera raw file that LibRaw knows, or is damaged") from None
    return raw


def shapes(file: IO[bytes]) -> list[tuple[int, ...]]:
    with _opened(file) as raw:
        return [(raw.sizes.raw_height, raw.sizes.raw_width)]


def read(file: IO[bytes]) -> list[Picture]:
    """Demosaiced, with the camera's white balance and sRGB's primaries. White is saturation."""
    with _opened(file) as raw:
        pixels = raw.postprocess(
            # Otherwise white would move to the brightest pixel.
            adjust_maximum_thr=0,
            gamma=(1, 1),
            no_auto_bright=True,
            output_bps=16,
            use_camera_wb=True,
        )
        exif = _exif(file, raw)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    return [Picture(pixels, exif=exif, extras={"linear": True}).marked_upright()]


def _exif(file: IO[bytes], raw: Any) -> bytes | None:
    """Most raw files are TIFF inside. The others keep the block in their preview."""
    with suppress(Exception):
        return tiff.exif_of(file)
    with suppress(Exception):
        preview = raw.extract_thumb().data
        start = preview.index(EXIF_MARK)
        length = int.from_bytes(preview[start - 2 : start]) - 2
        Image.Exif().load(block := preview[start + len(EXIF_MARK) : start + length])
        return block
    return None


def for_display(picture: Picture) -> Picture:
    """Linear light under sRGB's curve, and with its profile. Floats stay linear."""
    dtype = picture.pixels.dtype
    if not picture.extras.get("linear") or dtype.kind != "u":
        return picture
    white = white_of(dtype)
    light = np.arange(white + 1) / white
    curve = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
    return replace(
        picture,
        pixels=stored_as(white * curve, dtype)[picture.pixels],
        icc=_srgb_profile() if picture.pixels.ndim == 3 else None,
        extras=picture.extras | {"linear": False},
    )


def _srgb_profile() -> bytes:
    """With a fixed date, so that the same picture gives the same file."""
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    profile[_PROFILE_DATE] = np.array([2000, 1, 1, 0, 0, 0], ">u2").tobytes()
    return bytes(profile)
