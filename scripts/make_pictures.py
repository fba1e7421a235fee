"""Makes the sample photograph and the manual's pictures from scikit-image's CC0 `coffee`."""

import skimage.data
import torch
from PIL import Image
from sheets import PICTURES, ROOT, as_picture, sheet
from torch import Tensor

import torchdeblur as td
from torchdeblur.blind import ESTIMATORS
from torchdeblur.nonblind import METHODS


def methods(shaken: Tensor, sharp: Tensor, kernel: Tensor) -> Image.Image:
    crop, truth = (x[:, 190:350, 230:410] for x in (shaken, sharp))
    panels = {}
    inputs = {
        "1% noise": crop + 0.01 * torch.randn_like(crop),
        "impulses": torch.where(torch.rand_like(crop) < 0.05, torch.rand_like(crop), crop),
    }
    for noise, image in inputs.items():
        panels[f"Input, {noise}"] = image
        panels |= {f"{name}, {noise}": td.deconvolve(image, kernel, name) for name in METHODS}
        panels[f"Truth, without {noise}"] = truth
    return sheet(panels, 6)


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
    generator = torch.manual_seed(4)
    sharp = torch.from_numpy(skimage.data.coffee()).movedim(-1, 0) / 255
    kernel = td.operators.shake_kernel(21, generator=generator)
    shaken = td.operators.Blur(kernel, (380, 580))(sharp[None])[0]
    shaken += 0.003 * torch.randn(shaken.shape, generator=generator)
    shaken = (shaken.clamp(0, 1) * 255).round() / 255
    as_picture(shaken).save(ROOT / "samples/coffee.png", optimize=True)
    sheet({"Before": shaken, "After": td.deblur(shaken).image}, 2).save(
        PICTURES / "before-after.jpg", quality=90
    )
    methods(shaken, sharp[:, 10:-10, 10:-10], kernel).save(PICTURES / "methods.jpg", quality=88)
    estimators(shaken, kernel).save(PICTURES / "estimators.png")


if __name__ == "__main__":
    main()
