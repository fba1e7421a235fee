"""HEIC and HEIF, by pillow-heif."""

import io
from typing import IO, Any

import numpy as np

from . import exif
from .colour import in_space
from .heif_items import maps_of, with_maps
from .picture import Picture, library, split_alpha
from .stack import Pages

_KEPT = "thumbnails", "metadata", "content_light_level", "mastering_display_colour_volume"
_CODES = "color_primaries", "transfer_characteristics"
_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_SETTINGS = {"quality": 80, "enc_params": {"preset": "fast"}}
"""At this quality x265 is about as faithful as JPEG at 98."""
_TILE = 512
"""Pixels a side, as phones write and as their decoders expect of a large picture."""


def _library() -> Any:
    return library("pillow_heif", "pillow-heif", "heif", "HEIC and HEIF files")


def opened(file: IO[bytes]) -> Pages:
    images = _library().open_heif(file, convert_hdr_to_8bit=False)
    images = sorted(images, key=lambda image: not image.info["primary"])

    def decode(number: int) -> Picture:
        picture, get = _decoded(images[number]), images[number].info.get
        if not (get("depth_images") or get("aux")):
            return picture
        file.seek(0)
        unread = ["depth or gain map"]
        return (
            picture.noting(unread=unread)
            if images[1:]
            else picture.noting(maps=maps_of(file.read()))
        )

    return Pages([image.size[::-1] for image in images], decode)


def _decoded(image: Any) -> Picture:
    parts, get = split_alpha(np.array(image), image.has_alpha), image.info.get
    extras = {"xmp": get("xmp"), "heif": {key: get(key) for key in _KEPT if get(key)}}
    extras |= {"premultiplied": image.premultiplied_alpha, "photograph": True}
    picture = Picture(*parts, get("icc_profile") or None, exif.block_of(get("exif")), extras=extras)
    picture = in_space(picture, *(int((get("nclx_profile") or {}).get(key, 1)) for key in _CODES))
    # The decoder has turned it already.
    return exif.marked(picture, 1)


def write(file: IO[bytes], pages: list[Picture]) -> None:
    images, codes = _library().HeifFile(), pages[0].extras.get("cicp")
    for page in pages:
        pixels = np.atleast_3d(page.with_alpha_channel())
        mode = _MODES[pixels.shape[2]] + ";16" * (pixels.dtype == np.uint16)
        mode = mode.replace("A", "a") if page.extras.get("premultiplied") else mode
        image = images.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        image.info |= page.extras.get("heif", {}) | {"xmp": page.extras.get("xmp")}
        image.info |= {"icc_profile": page.icc, "exif": page.exif and exif.MARK + page.exif}
        if codes:
            image.info |= dict(zip(_CODES, codes, strict=True))
            image.info |= {"matrix_coefficients": 6, "full_range_flag": 1}
    # A grid of tiles would lose the codes.
    is_tiled = max(pages[0].pixels.shape[:2]) > 4 * _TILE and not codes
    images.save(buffer := io.BytesIO(), **_SETTINGS, tile_size=_TILE * is_tiled)
    maps = pages[0].extras.get("maps")
    file.write(with_maps(buffer.getvalue(), maps) if maps else buffer.getvalue())
