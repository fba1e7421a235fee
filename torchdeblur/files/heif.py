"""HEIC and HEIF, by pillow-heif. Depth maps and gain maps are not read."""

from typing import IO, Any

import numpy as np

from .optional import library
from .picture import EXIF_MARK, Picture, split_alpha

BRANDS = b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"
_KEPT = "xmp", "nclx_profile"
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_SETTINGS = {"quality": 80, "enc_params": {"preset": "fast"}}
"""At this quality x265 is about as faithful as JPEG at 98."""
_TILE = 512
"""Pixels a side, as phones write and as their decoders expect of a large picture."""


def _library() -> Any:
    return library("pillow_heif", "pillow-heif", "heif", "HEIC and HEIF")


def _images(file: IO[bytes]) -> list[Any]:
    """With the primary one first. None is decoded yet."""
    images = _library().open_heif(file, convert_hdr_to_8bit=False)
    return sorted(images, key=lambda image: not image.info["primary"])


def shapes(file: IO[bytes]) -> list[tuple[int, ...]]:
    return [image.size[::-1] for image in _images(file)]


def read(file: IO[bytes]) -> list[Picture]:
    return [_picture(image) for image in _images(file)]


def _picture(image: Any) -> Picture:
    pixels, alpha = split_alpha(np.array(image), image.has_alpha)
    exif = (image.info.get("exif") or b"").removeprefix(EXIF_MARK) or None
    extras = {key: image.info[key] for key in _KEPT if image.info.get(key)}
    extras |= {"premultiplied": image.premultiplied_alpha, "photograph": True}
    # The decoder has turned it already.
    picture = Picture(pixels, alpha, image.info.get("icc_profile") or None, exif, extras=extras)
    return picture.marked_upright()


def write(file: IO[bytes], pages: list[Picture]) -> None:
    images = _library().HeifFile()
    for page in pages:
        pixels = np.atleast_3d(page.with_alpha_channel())
        mode = _MODES[pixels.shape[2]] + ";16" * (pixels.dtype == np.uint16)
        mode = mode.replace("A", "a") if page.extras.get("premultiplied") else mode
        image = images.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        image.info |= {key: page.extras[key] for key in _KEPT if key in page.extras}
        image.info |= {"icc_profile": page.icc, "exif": page.exif and EXIF_MARK + page.exif}
    large = max(pages[0].pixels.shape[:2]) > 4 * _TILE
    images.save(file, **_SETTINGS, tile_size=_TILE * large)
