"""What the notebooks share: a bundled picture, and a row of images."""

import matplotlib.pyplot as plt
import skimage.data
import torch
from matplotlib_inline.backend_inline import set_matplotlib_formats

set_matplotlib_formats("jpeg")


def picture(name, step=2):
    """One of scikit-image's pictures as `(1, C, H, W)` in [0, 1], made `step` times smaller."""
    pixels = torch.atleast_3d(torch.from_numpy(getattr(skimage.data, name)()))
    return torch.nn.functional.avg_pool2d(pixels.movedim(-1, 0)[None] / 255, step)


def show(**images):
    _, row = plt.subplots(1, len(images), figsize=(3 * len(images), 3), dpi=70)
    for axes, (title, image) in zip(row, images.items(), strict=True):
        pixels = image.detach().squeeze().clamp(0, 1)
        axes.imshow(pixels.movedim(0, -1) if pixels.ndim == 3 else pixels, cmap="gray")
        axes.set(title=title.replace("_", " "), xticks=[], yticks=[])
    plt.show()
