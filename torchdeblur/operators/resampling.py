"""Changes of resolution, and the filling of holes that rests on them."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..solvers.batch import ratio


def resize(images: Tensor, shape: Sequence[int]) -> Tensor:
    if tuple(images.shape[2:]) == tuple(shape):
        return images
    return F.interpolate(images, tuple(shape), mode="bilinear", antialias=True)


def thinned(images: Tensor, pixels: int = 2**18) -> Tensor:
    """A view of about this many evenly spread pixels of each image, for statistics."""
    stride = max(1, round((images[0, 0].numel() / pixels) ** 0.5))
    return images[..., ::stride, ::stride]


def fill_holes(images: Tensor, mask: Tensor) -> Tensor:
    """Replace the pixels where `mask` is zero with the mean of the nearest trusted ones."""
    known = (mask > 0).to(images.dtype).expand_as(images)
    if max(images.shape[2:]) == 1:
        return images * known
    pool = F.adaptive_avg_pool2d if images.ndim == 4 else F.adaptive_avg_pool3d
    half = [(n + 1) // 2 for n in images.shape[2:]]
    share = pool(known, half)  # type: ignore[arg-type]
    coarse = fill_holes(ratio(pool(images * known, half), share), share)  # type: ignore[arg-type]
    mode = "bilinear" if images.ndim == 4 else "trilinear"
    return torch.where(known > 0, images, F.interpolate(coarse, images.shape[2:], mode=mode))
