"""One picture of a restoration: before, after, an enlarged detail, the kernel and the map."""

import math
from typing import Any

import numpy as np
from PIL import Image, ImageChops, ImageDraw, ImageFilter, ImageOps

_WIDTH, _GAP, _CAPTION = 720, 8, 28
_DETAIL = (2 * _WIDTH - _GAP) // 3
MAP_TITLE = "Orange: moved. Blue: out of focus"
_PLACES = 16
"""That the detail may take along one of its sides."""
Findings = Any
"""What the command's `Restored` holds of one image, off torch."""


def sheet_of(
    first: Image.Image, second: Image.Image, restored: Findings, ndim: int = 2
) -> Image.Image:
    kernel, title = drawn(restored, ndim)
    box = telling_square(first, second, _DETAIL // 3)
    note = "" if restored.confidence is None else f", confidence {restored.confidence:.2f}"
    wholes = {"Before": first, f"After{note}": second}
    details = {
        "Detail before": first.crop(box),
        "Detail after": second.crop(box),
        title: kernel,
    }
    if restored.regions is not None:
        details[MAP_TITLE] = mapped(first, restored.regions)
    small = (2 * _WIDTH + _GAP) // len(details) - _GAP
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
    return sheet


def drawn(restored: Findings, ndim: int) -> tuple[Image.Image, str]:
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
        sides = np.shape(restored.kernel)[: -ndim - 1 : -1]
        return sheet, f"Kernel, {' x '.join(map(str, sides))} px"
    # Shrunk by dropping pixels, thin paths would break up.
    sheet.thumbnail((_DETAIL, _DETAIL), Image.Resampling.LANCZOS)
    return sheet, f"Kernels across the frame, {width} x {height} px"


def mapped(picture: Image.Image, regions: Any) -> Image.Image:
    """A small grey copy, tinted where the map of the blur finds motion or defocus."""
    grey = ImageOps.contain(picture.convert("L"), (_DETAIL, _DETAIL)).convert("RGB")
    for shares, colour in zip(np.moveaxis(regions, 2, 0), ("#f07800", "#0078f0"), strict=True):
        mask = Image.fromarray((170 * shares).astype(np.uint8))
        grey.paste(colour, None, mask.resize(grey.size, Image.Resampling.BILINEAR))
    return grey


def _footer(restored: Findings) -> str:
    if restored.camera is None:
        return ""
    parts = ", ".join(f"{name} {value}" for name, value in restored.camera.items())
    found = {"Verdict": restored.verdict, "Prior": restored.prior, "Camera": parts}
    return ". ".join(f"{title}: {text}" for title, text in found.items() if text)


def telling_square(
    before: Image.Image, image: Image.Image, largest: int
) -> tuple[int, int, int, int]:
    """The square whose edges have grown most, or else are strongest. Its middle counts most."""
    from scipy import ndimage

    side = min(largest, max(1, min(image.size) // 2))
    step = math.ceil(side / _PLACES)

    def energy(grey: Image.Image) -> Any:
        edges = ImageChops.difference(grey, grey.filter(ImageFilter.SMOOTH))
        return np.array(edges.point(np.arange(256.0) ** 2, "F").reduce(step))

    old, new = (energy(x.convert("L").resize(image.size)) for x in (before, image))
    cells = new - 0.99 * old
    row, column = np.unravel_index(
        ndimage.gaussian_filter(cells, side / step / 4, mode="constant").argmax(), cells.shape
    )
    left, top = (
        int(np.clip((n + 0.5) * step - side / 2, 0, length - side))
        for n, length in zip((column, row), image.size, strict=True)
    )
    return left, top, left + side, top + side
