"""An image together with everything else that its file held."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

PathName = str | PathLike[str]
MAX_PIXELS = 1_000_000_000
"""The most pixels, over all pages, that a file may claim. The largest cameras give 400 million."""
EXIF_MARK = b"Exif\0\0"


class FileError(ValueError):
    """A file that cannot be read or written as asked. The message names it and the cause."""


@contextmanager
def blamed_on(path: PathName) -> Iterator[None]:
    """Decoders fail in many ways on a damaged file. Each becomes one error that names the file."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or "the file is damaged"
        raise FileError(f"{path}: {cause}") from error


@dataclass(frozen=True)
class Picture:
    """One page of an image file.

    Attributes:
        pixels: `(H, W)` or `(H, W, C)`, with a depth first for a volume. They are upright, in the
            file's own type and units, and without alpha.
        alpha: The opacity in the same type, if the file has one.
        icc: The colour profile.
        exif: The EXIF block, as a TIFF structure.
        cmyk: Whether four channels are inks.
        ndim: 3 for a volume.
        extras: What only the same format can take back, such as PNG's text or TIFF's resolution.
        trusted: The pixels that are good, if the file says that some are not.
    """

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    icc: bytes | None = None
    exif: bytes | None = None
    cmyk: bool = False
    ndim: int = 2
    extras: dict[str, Any] = field(default_factory=dict)
    trusted: NDArray[np.bool_] | None = None

    def with_pixels(self, pixels: NDArray[Any]) -> Self:
        """The same with new pixels in the same units, rounded and clipped to the file's type."""
        return replace(self, pixels=stored_as(np.asarray(pixels), self.pixels.dtype))

    def with_alpha_channel(self) -> NDArray[Any]:
        if self.alpha is None:
            return self.pixels
        return np.concatenate(
            [self.pixels.reshape(*self.alpha.shape, -1), self.alpha[..., None]], -1
        )

    def upright(self) -> Self:
        """Turned as the EXIF block says, with the block then saying so."""
        orientation = self._orientation()
        if orientation not in range(2, 9):
            return self

        def turn(x: NDArray[Any]) -> NDArray[Any]:
            x = x.swapaxes(0, 1) if orientation > 4 else x
            down, across = orientation in (3, 4, 7, 8), orientation in (2, 3, 6, 7)
            return np.ascontiguousarray(x[:: -1 if down else 1, :: -1 if across else 1])

        alpha = None if self.alpha is None else turn(self.alpha)
        return replace(self, pixels=turn(self.pixels), alpha=alpha).marked_upright()

    def marked_upright(self) -> Self:
        """The same pixels, with no tag that asks to turn them."""
        # XMP would repeat the old orientation.
        extras = {key: value for key, value in self.extras.items() if key != "xmp"}
        if xmp := self.extras.get("xmp"):
            extras["xmp"] = re.sub(rb'(tiff:Orientation(?:="|>))\d', rb"\g<1>1", xmp)
        exif = _marked_upright(self.exif) if self.exif and self._orientation() != 1 else self.exif
        return replace(self, exif=exif, extras=extras)

    def _orientation(self) -> int:
        tags = Image.Exif()
        tags.load(self.exif or b"")
        return tags.get(ExifTags.Base.Orientation, 1)


def _marked_upright(exif: bytes) -> bytes:
    """Patched in place: writing the block anew would break the offsets in a maker's notes."""
    order = "<" if exif[:2] == b"II" else ">"
    (start,) = struct.unpack_from(f"{order}I", exif, 4)
    patched = bytearray(exif)
    for entry in range(struct.unpack_from(f"{order}H", exif, start)[0]):
        if (
            struct.unpack_from(f"{order}H", exif, start + 2 + 12 * entry)[0]
            == ExifTags.Base.Orientation
        ):
            struct.pack_into(f"{order}HIHH", patched, start + 4 + 12 * entry, 3, 1, 1, 0)
    return bytes(patched)


def white_of(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def stored_as(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        values = np.rint(values)
        # As a float, the largest value of a wide type rounds up, and would wrap round.
        most = (
            np.nextafter(values.dtype.type(np.iinfo(dtype).max + 1), 0)
            if values.dtype.kind == "f"
            else None
        )
        np.clip(values, np.iinfo(dtype).min, most or np.iinfo(dtype).max, out=values)
    return values.astype(dtype)


def split_alpha(pixels: NDArray[Any], has_alpha: bool) -> tuple[NDArray[Any], NDArray[Any] | None]:
    if not has_alpha:
        return pixels, None
    return pixels[..., 0] if pixels.shape[-1] == 2 else pixels[..., :-1], pixels[..., -1]


def stacked(pages: list[Picture]) -> Picture:
    """Pages as the planes of one volume."""
    if len({(page.pixels.shape, page.pixels.dtype, page.alpha is None) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so they form no volume")
    alphas = [page.alpha for page in pages if page.alpha is not None]
    pixels = np.stack([page.pixels for page in pages])
    masks = [page.trusted for page in pages if page.trusted is not None]
    alpha, trusted = (np.stack(planes) if planes else None for planes in (alphas, masks))
    return replace(pages[0], pixels=pixels, alpha=alpha, ndim=3, trusted=trusted)


def opacity(picture: Picture) -> NDArray[np.float32] | None:
    """From zero to one, with an axis for the channels if the pixels have one."""
    if picture.alpha is None:
        return None
    share = (picture.alpha / np.float32(white_of(picture.alpha.dtype))).astype(np.float32)
    share = np.nan_to_num(share).clip(0, 1)
    return share[..., None] if picture.pixels.ndim > share.ndim else share


def straight(picture: Picture) -> NDArray[Any]:
    """The pixels' own colours, where the file holds them multiplied by their opacity."""
    if not picture.extras.get("premultiplied") or (share := opacity(picture)) is None:
        return picture.pixels
    return picture.pixels / np.where(share > 0, share, 1)


def check_pixels(shapes: list[tuple[int, ...]], most: int) -> None:
    if (pixels := sum(math.prod(shape) for shape in shapes)) > most:
        raise ValueError(f"it claims {pixels:,} pixels, over the limit of {most:,} (max-pixels)")
