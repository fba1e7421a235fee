"""The noise level of a blurred image."""

import torch
from torch import Tensor

from ..solvers.batch import along_batch, median, total

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
_SAMPLES, _FEWEST = 2**16, 20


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
    down = _second_difference(images, -2, stride) / scale
    both = _second_difference(down, -1, stride)

    def deviation(down: Tensor, both: Tensor) -> Tensor:
        if mask is None:
            return _deviation(both)
        # Scattered holes leave few whole squares of nine pixels, but still some runs of three.
        enough = total(both.isfinite()) >= _FEWEST
        return _deviation(both).where(enough, _deviation(down))

    noise = deviation(down, both)
    if images.shape[1] == 1:
        return noise, noise
    return noise, deviation(down.mean(1, keepdim=True), both.mean(1, keepdim=True))


def _second_difference(x: Tensor, axis: int, stride: int) -> Tensor:
    """Scaled so that white noise keeps its variance."""
    x = x.movedim(axis, 0)
    return (x[:-2:stride] + x[2::stride] - 2 * x[1:-1:stride]).movedim(0, axis) / 6**0.5


def _deviation(detail: Tensor) -> Tensor:
    sizes = detail.nan_to_num(0.0).abs()
    return median(sizes, sizes > 1e-6 / 6) / _MEDIAN_OF_ABSOLUTE_NORMAL
