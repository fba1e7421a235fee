"""JPEG and WebP, by Pillow."""

import io
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile, JpegImagePlugin, WebPImagePlugin

from .picture import EXIF_MARK, Picture, split_alpha

_KEPT: tuple[str, ...] = ("dpi", "xmp", "comment", "progressive", "extra")
_APP13 = b"\xff\xed"
"""The JPEG segment with IPTC's captions and copyright, which Pillow writes as `extra`."""


@dataclass(frozen=True, eq=False)
class PillowFormat:
    """The plug-in is opened directly, because `Image.open` applies a global limit of its own."""

    name: str
    plugin: type[ImageFile.ImageFile]
    settings: dict[str, Any]

    def shapes(self, file: IO[bytes]) -> list[tuple[int, ...]]:
        return [self.plugin(file).size[::-1]]

    def read(self, file: IO[bytes]) -> list[Picture]:
        image = self.plugin(file)
        if getattr(image, "is_animated", False):
            raise ValueError(f"it is an animated {self.name}, which torchdeblur does not read")
        pixels, alpha = split_alpha(np.array(image), image.mode == "RGBA")
        exif = image.info.get("exif", b"").removeprefix(EXIF_MARK) or None
        exif = exif if exif and exif[:2] in (b"II", b"MM") else None
        extras = {key: image.info[key] for key in _KEPT if key in image.info}
        extras["photograph"] = True
        if iptc := [body for name, body in getattr(image, "applist", []) if name == "APP13"]:
            extras["extra"] = b"".join(_APP13 + (len(x) + 2).to_bytes(2) + x for x in iptc)
        return [
            Picture(
                pixels,
                alpha,
                image.info.get("icc_profile"),
                exif,
                image.mode == "CMYK",
                extras=extras,
            )
        ]

    def write(self, file: IO[bytes], pages: list[Picture]) -> None:
        (picture,) = pages
        pixels = picture.with_alpha_channel()
        if picture.cmyk:
            image = Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
        else:
            image = Image.fromarray(pixels)
        extras = {key: picture.extras[key] for key in _KEPT if key in picture.extras}
        exif = EXIF_MARK + picture.exif if picture.exif else b""
        options = {"icc_profile": picture.icc, "exif": exif, **extras, **self.settings}
        progressive = options.pop("progressive", False)
        image.save(buffer := io.BytesIO(), self.name, **options)
        # Pillow allows a progressive file two bytes a pixel, which a grainy picture outgrows.
        if progressive and buffer.tell() < 1.8 * image.width * image.height:
            image.save(buffer := io.BytesIO(), self.name, **options, progressive=True)
        file.write(buffer.getbuffer())


JPEG = PillowFormat("JPEG", JpegImagePlugin.JpegImageFile, {"quality": 98, "subsampling": 0})
WEBP = PillowFormat(
    "WebP", WebPImagePlugin.WebPImageFile, {"lossless": True, "exact": True, "method": 2}
)
