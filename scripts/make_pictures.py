"""Makes the sample photograph and the manual's pictures from scikit-image's CC0 `coffee`."""

from pathlib import Path

import skimage.data
import torch
from PIL import Image, ImageDraw
from torch import Tensor

import torchdeblur as td
from torchdeblur.blind import ESTIMATORS
from torchdeblur.nonblind import METHODS

ROOT = Path(__file__).parent.parent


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


def methods(shaken: Tensor, kernel: Tensor) -> Image.Image:
    crop, panels = shaken[:, 190:350, 230:410], {}
    inputs = {
        "1% noise": crop + 0.01 * torch.randn_like(crop),
        "impulses": torch.where(torch.rand_like(crop) < 0.05, torch.rand_like(crop), crop),
    }
    for noise, image in inputs.items():
        panels[f"Input, {noise}"] = image
        panels |= {f"{name}, {noise}": td.deconvolve(image, kernel, name) for name in METHODS}
    return sheet(panels, 5)


def estimators(shaken: Tensor, kernel: Tensor) -> Image.Image:
    crop = shaken[:, 90:, 130:450].mean(0)
    kernels = {"true": torch.nn.functional.pad(kernel, (2,) * 4)}
    kernels |= {
        name: td.estimate_kernel(crop, 25, name) for name in ESTIMATORS if name != "symbology"
    }
    return sheet(
        {n: (k / k.max()).kron(torch.ones(5, 5)).expand(3, -1, -1) for n, k in kernels.items()}, 7
    )


def main() -> None:
    generator, pictures = torch.manual_seed(4), ROOT / "docs/pictures"
    sharp = torch.from_numpy(skimage.data.coffee()).movedim(-1, 0) / 255
    kernel = td.operators.shake_kernel(21, generator=generator)
    shaken = td.operators.Blur(kernel, (380, 580))(sharp[None])[0]
    shaken += 0.003 * torch.randn(shaken.shape, generator=generator)
    shaken = (shaken.clamp(0, 1) * 255).round() / 255
    as_picture(shaken).save(ROOT / "samples/coffee.png", optimize=True)
    sheet({"Before": shaken, "After": td.deblur(shaken).image}, 2).save(
        pictures / "before-after.jpg", quality=90
    )
    methods(shaken, kernel).save(pictures / "methods.jpg", quality=88)
    estimators(shaken, kernel).save(pictures / "estimators.png")


if __name__ == "__main__":
    main()
