"""Makes the sample photograph and the manual's pictures from scikit-image's CC0 `coffee`."""

from pathlib import Path

import skimage.data
import torch
from PIL import Image
from torch import Tensor

import torchdeblur as td

ROOT = Path(__file__).parent.parent


def as_picture(image: Tensor) -> Image.Image:
    return Image.fromarray((image.clamp(0, 1) * 255).round().byte().movedim(0, -1).numpy())


def main() -> None:
    generator = torch.Generator().manual_seed(4)
    sharp = torch.from_numpy(skimage.data.coffee()).movedim(-1, 0) / 255
    kernel = td.operators.shake_kernel(21, generator=generator)
    shaken = td.operators.Blur(kernel, (380, 580))(sharp[None])[0]
    shaken += 0.003 * torch.randn(shaken.shape, generator=generator)
    shaken = (shaken.clamp(0, 1) * 255).round() / 255
    as_picture(shaken).save(ROOT / "samples/coffee.png", optimize=True)
    pair = torch.cat([shaken, torch.ones(3, 380, 8), td.deblur(shaken).image], -1)
    as_picture(pair).save(ROOT / "docs/pictures/before-after.jpg", quality=90)


if __name__ == "__main__":
    main()
