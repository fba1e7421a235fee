"""The formats that Pillow reads and writes. It would cut deep colour to 8 bits, so that goes by."""

import io
import re
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import Image

from . import exif
from .colour import in_space
from .picture import Picture, split_alpha, stored_as
from .stack import Pages

_SETTINGS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 98, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True, "method": 2},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}
_CAMERAS = "JPEG", "WEBP", "AVIF"


def header(name: str, file: IO[bytes]) -> Any:
    """By its plug-in, because `Image.open` applies a global limit of its own."""
    Image.init()
    file.seek(0)
    image: Any = Image.OPEN[name][0](file, "")
    if getattr(image, "is_animated", False) and name not in ("JPEG", "PSD"):
        raise ValueError(f"it is an animated {name}, which torchdeblur does not read")
    return image


def opened(name: str, file: IO[bytes]) -> Pages:
    image = header(name, file)
    return Pages([image.size[::-1]], lambda _: exif.upright(decoded(image, file)))


def decoded(image: Any, file: IO[bytes]) -> Picture:
    file.seek(0)
    head, info = file.read(4096), image.info
    if (pixels := _deep(image, head, file)) is None:
        plain = "RGBA" if image.has_transparency_data else "RGB"
        pixels = np.array(image.convert(plain) if image.mode in ("P", "PA", "LAB") else image)
        pixels = pixels.astype("u2") if image.mode.startswith("I") else pixels
    parts = split_alpha(pixels, image.has_transparency_data)
    extras = {key: info.get(key) for key in ("dpi", "xmp", "progressive")}
    extras["photograph"] = image.format in _CAMERAS
    block, cmyk = exif.block_of(info.get("exif")), image.mode == "CMYK"
    picture = Picture(*parts, info.get("icc_profile"), block, cmyk, extras=extras)
    codes = image.format == "AVIF" and re.search(rb"colrnclx\0(.)\0(.)", head, re.DOTALL)
    return in_space(picture, *map(ord, codes.groups())) if codes else picture


def _deep(image: Any, head: bytes, file: IO[bytes]) -> Any:
    """Colours of over 8 bits, with white at 65535."""
    bits = image.format == "AVIF" and re.search(rb"pixi\0{4}.([\x0a\x0c])", head, re.DOTALL)
    if bits:
        file.seek(0)
        values, white = imagecodecs.avif_decode(file.read()), 2 ** ord(bits[1]) - 1
    elif (image.format, image.mode) == ("PPM", "RGB") and image.tile[0].codec_name != "raw":
        if (white := image.tile[0].args[1]) < 256:
            return None
        file.seek(image.tile[0].offset)
        data = file.read(6 * image.width * image.height if head[1:2] == b"6" else -1)
        values = np.frombuffer(data, ">u2") if head[1:2] == b"6" else np.array(data.split(), "u2")
        values = values.reshape(image.height, image.width, 3)
    else:
        return None
    return stored_as(values * np.float32(65535 / white), np.dtype("u2"))


def encoded(name: str, picture: Picture, **options: Any) -> bytes:
    pixels = picture.with_alpha_channel()
    if name == "PPM" and pixels.ndim == 3 and pixels.dtype == np.uint16:
        return b"P6\n%d %d\n65535\n" % pixels.shape[1::-1] + pixels.astype(">u2").tobytes()
    inks = picture.cmyk and Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    given = {key: picture.extras.get(key) for key in ("dpi", "xmp")}
    given |= {"icc_profile": picture.icc, "exif": picture.exif and exif.MARK + picture.exif}
    options |= {key: value for key, value in given.items() if value} | _SETTINGS.get(name, {})
    (inks or Image.fromarray(pixels)).save(buffer := io.BytesIO(), name, **options)
    return buffer.getvalue()


def write(name: str, file: IO[bytes], pages: list[Picture]) -> None:
    file.write(encoded(name, *pages))
