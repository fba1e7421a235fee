"""Fits the mixtures that ship in the package to scikit-image's public-domain and CC0 pictures.

No benchmark scores on these pictures.
"""

import argparse
from pathlib import Path

import skimage.color
import skimage.data
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblur.core.pixels import resize
from torchdeblur.terms import GaussianMixture

PICTURES = ["astronaut", "coffee", "chelsea", "rocket", "coins", "brick", "grass", "gravel"]
SCENES = 5
"""The first five are scenes. The others are textures, of which one scale is enough."""
FOLDER = Path(__file__).parent.parent / "torchdeblur/terms/fitted"


def pictures() -> list[Tensor]:
    result = []
    for index, name in enumerate(PICTURES):
        pixels = getattr(skimage.data, name)() / 255
        grey = torch.from_numpy(skimage.color.rgb2gray(pixels) if pixels.ndim == 3 else pixels)
        for scale in (1, 0.7, 0.5, 0.35) if index < SCENES else (0.5,):
            result.append(resize(grey.float()[None, None], [int(n * scale) for n in grey.shape]))
    return result


def fit_patches() -> GaussianMixture:
    every = torch.cat([F.unfold(picture, 8)[0].T for picture in pictures()])
    every -= every.mean(1, keepdim=True)

    def draw(count: int) -> Tensor:
        """Fresh patches, a quarter each as they are, mirrored, transposed and both."""
        a, b, c, d = every[torch.randint(len(every), (count,))].view(4, -1, 8, 8)
        return torch.cat([a, b.flip(1), c.mT, d.mT.flip(1)]).flatten(1)

    mixture = GaussianMixture.fit(draw(100_000), components=80, iterations=2)
    for count in [100_000] * 50 + [600_000] * 4:
        mixture = mixture.improved(draw(count))
    return mixture


def fit_gradients() -> GaussianMixture:
    every = torch.cat([p.diff(dim=axis).flatten() for p in pictures() for axis in (2, 3)])
    samples = every[torch.randint(len(every), (200_000,))]
    # Undo the rounding to 8 bits, whose exact zeros would draw a component to no variance.
    return GaussianMixture.fit(samples + (torch.rand_like(samples) - 0.5) / 255, 4, 300)


if __name__ == "__main__":
    fits = {"patches": fit_patches, "gradients": fit_gradients}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mixture", choices=fits)
    name = parser.parse_args().mixture
    torch.manual_seed(0)
    fits[name]().save(FOLDER / f"{name}.npz")
