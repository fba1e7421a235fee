"""Panels side by side, for the manual's pictures."""

from pathlib import Path

from PIL import Image, ImageDraw
from torch import Tensor

ROOT = Path(__file__).parent.parent
PICTURES = ROOT / "docs/pictures"


def as_picture(image: Tensor) -> Image.Image:
    return Image.fromarray((image.clamp(0, 1) * 255).round().byte().movedim(0, -1).numpy())


def sheet(panels: dict[str, Tensor], columns: int) -> Image.Image:
    """Panels of one size, each under its caption."""
    width, height = (
        n + gap
        for n, gap in zip(as_picture(next(iter(panels.values()))).size, (4, 22), strict=True)
    )
    result = Image.new("RGB", (columns * width, -(-len(panels) // columns) * height), "white")
    for index, (caption, panel) in enumerate(panels.items()):
        left, top = index % columns * width, index // columns * height
        ImageDraw.Draw(result).text((left, top + 3), caption, fill="black", font_size=14)
        result.paste(as_picture(panel), (left, top + 22))
    return result
