"""One picture of a restoration: before, after, an enlarged detail and the kernel."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageChops, ImageDraw, ImageFilter, ImageOps

from ..files.picture import Picture, opacity, white_of
from ..files.raw import for_display
from .pixels import is_photograph
from .restorer import Restored

_WIDTH, _GAP, _CAPTION = 720, 8, 28
_DETAIL = (2 * _WIDTH - _GAP) // 3
_PLACES = 16
"""That the detail may take along one of its sides."""


def report(before: Picture, restored: Restored) -> NDArray[np.uint8]:
    first, second = shown(before, restored.picture)
    kernel, title = drawn(restored)
    box, small = busiest(second, _DETAIL // 3), _DETAIL
    note = "" if restored.confidence is None else f", confidence {restored.confidence:.2f}"
    wholes = {"Before": first, "After": second}
    details = {
        "Detail before": first.crop(box),
        "Detail after": second.crop(box),
        f"{title}{note}": kernel,
    }
    height = max(1, min(_WIDTH, _WIDTH * first.height // first.width))
    bottom = height + small + 2 * _CAPTION
    sheet = Image.new("RGB", (2 * _WIDTH + 3 * _GAP, bottom + _CAPTION), "white")
    ImageDraw.Draw(sheet).text((_GAP, bottom + 5), _footer(restored), fill="black", font_size=16)
    rows = [
        (wholes, 0, (_WIDTH, height), Image.Resampling.LANCZOS),
        (details, height + _CAPTION, (small, small), Image.Resampling.NEAREST),
    ]
    for panels, top, size, resampling in rows:
        for index, (caption, panel) in enumerate(panels.items()):
            left = _GAP + index * (size[0] + _GAP)
            ImageDraw.Draw(sheet).text((left, top + 5), caption, fill="black", font_size=16)
            sheet.paste(ImageOps.contain(panel, size, resampling), (left, top + _CAPTION))
    return np.array(sheet)


def drawn(restored: Restored) -> tuple[Image.Image, str]:
    """The kernel, or a field's kernels as they lie in the frame, and a title."""
    taps = np.asarray(restored.kernel if restored.field is None else restored.field, np.float64)
    height, width = taps.shape[-2:]
    if restored.field is None:
        taps = taps.reshape(-1, height, width).mean(0)[None, None]
    # A point needs a ground to be seen as one.
    taps = np.pad(taps, [(0, 0)] * 2 + [(4, 4)] * 2) if height == width == 1 else taps
    taps = np.sqrt(taps.clip(0) / taps.max((2, 3), keepdims=True))
    sheet = Image.fromarray((255 * np.block([list(row) for row in taps])).astype(np.uint8))
    if restored.field is None:
        sides = np.shape(restored.kernel)[: -restored.picture.ndim - 1 : -1]
        return sheet, f"Kernel, {' x '.join(map(str, sides))} px"
    # Shrunk by dropping pixels, thin paths would break up.
    sheet.thumbnail((_DETAIL, _DETAIL), Image.Resampling.LANCZOS)
    return sheet, f"Kernels across the frame, {width} x {height} px"


def _footer(restored: Restored) -> str:
    if restored.camera is None:
        return ""
    parts = ", ".join(f"{name} {value}" for name, value in restored.camera.items())
    found = {"Verdict": restored.verdict, "Prior": restored.prior, "Camera": parts}
    return ". ".join(f"{title}: {text}" for title, text in found.items() if text)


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
    return Image.fromarray(pixels if pixels.shape[2:] in ((), (3,)) else pixels[..., 0]).convert(
        "RGB"
    )


def busiest(image: Image.Image, largest: int) -> tuple[int, int, int, int]:
    """The square with the strongest edges. Those in its middle count most."""
    from scipy import ndimage

    side = min(largest, max(1, min(image.size) // 2))
    step = math.ceil(side / _PLACES)
    edges = ImageChops.difference(grey := image.convert("L"), grey.filter(ImageFilter.SMOOTH))
    cells = np.array(edges.point(np.arange(256.0) ** 2, "F").reduce(step))
    row, column = np.unravel_index(
        ndimage.gaussian_filter(cells, side / step / 4, mode="constant").argmax(), cells.shape
    )
    left, top = (
        int(np.clip((n + 0.5) * step - side / 2, 0, length - side))
        for n, length in zip((column, row), image.size, strict=True)
    )
    return left, top, left + side, top + side
