"""The noise level of a blurred image."""

import torch
from torch import Tensor

from ..solvers.batch import along_batch, median

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
_SAMPLES = 2**16


def measure_noise(
    images: Tensor, mask: Tensor | None = None, scale: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """The standard deviation of the noise in `images / scale`: in a channel, and in their mean.

    Blur leaves little but noise in the second difference along both axes, and a median ignores
    the edges that remain. Masked pixels are left out, and so are flat, clipped ones.
    """
    if min(images.shape[-2:]) < 3:
        return (along_batch(images.new_zeros(images.shape[0]), images),) * 2
    if mask is not None:
        images = torch.where(mask > 0, images, torch.nan)
    stride = max(1, round((images[0].numel() / _SAMPLES) ** 0.5))
    detail = images
    for axis in (-2, -1):
        detail = detail.movedim(axis, 0)
        left, middle, right = detail[:-2:stride], detail[1:-1:stride], detail[2::stride]
        detail = (left + right - 2 * middle).movedim(0, axis)
    detail = detail / scale
    noise = _deviation(detail)
    return noise, noise if images.shape[1] == 1 else _deviation(detail.mean(1, keepdim=True))


def _deviation(detail: Tensor) -> Tensor:
    sizes = detail.nan_to_num(0.0).abs()
    return median(sizes, sizes > 1e-6) / (6 * _MEDIAN_OF_ABSOLUTE_NORMAL)
