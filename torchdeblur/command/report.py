"""A file's pixels as the reports show them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..files.colour import for_display
from ..files.picture import Picture, opacity, white_of
from .pixels import is_photograph


def shown(before: Picture, after: Picture) -> tuple[Image.Image, Image.Image]:
    """In 8 bits. A volume shows its brightest values from the top, and under that from the side.

    A measurement runs from the ground to its own peak under a square root, so faint things show.
    """
    pictures = _unerased(for_display(before)), _unerased(for_display(after))
    first, second = (_projected(p.pixels) if p.ndim == 3 else p.pixels for p in pictures)
    if is_photograph(before):
        # Floats keep the input's units, and its linear light.
        curve = 1 / 2.2 if pictures[1].extras.get("linear") else 1
        whites = (white_of((x if x.dtype.kind == "u" else first).dtype) for x in (first, second))
        shares = [x / np.float32(white) for x, white in zip((first, second), whites, strict=True)]
        shares[1] = shares[1].clip(0) ** curve
    else:
        values = first[np.isfinite(first)].astype(np.float32)
        ground = np.percentile(values, 1) if values.size else 0
        heights = (np.nan_to_num(x - np.float32(ground), posinf=0).clip(0) for x in (first, second))
        shares = [np.sqrt(x / (x.max() or 1)) for x in heights]
    return _image(shares[0], before.cmyk), _image(shares[1], before.cmyk)


def _unerased(picture: Picture) -> Picture:
    """What is wholly transparent was erased, and must not show."""
    if (share := opacity(picture)) is None:
        return picture
    exists = np.broadcast_to(share > 0, picture.pixels.shape)
    ground = picture.pixels[exists].min() if exists.any() else picture.pixels.dtype.type(0)
    return replace(picture, pixels=np.where(exists, picture.pixels, ground))


def _projected(volume: NDArray[Any]) -> NDArray[Any]:
    """Planes mostly lie further apart than pixels, so each takes two rows in a shallow stack."""
    top, side = np.fmax.reduce(volume, 0), np.fmax.reduce(volume, 1)
    side = side.repeat(1 + (2 * len(side) <= len(top)), 0)
    return np.concatenate([top, np.full_like(top[:2], np.nanmin(top)), side])


def _image(shares: NDArray[Any], cmyk: bool) -> Image.Image:
    pixels = np.rint(255 * np.nan_to_num(shares).clip(0, 1)).astype(np.uint8)
    if cmyk:
        return Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes()).convert("RGB")
    pixels = pixels if pixels.shape[2:] in ((), (3,)) else pixels[..., 0]
    return Image.fromarray(pixels).convert("RGB")
