"""The part of a large photograph that says most about its blur."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from .tuning import TUNING


def region_for(view: Observation, side: int) -> Observation:
    """The most informative part of grey images that is ample for a kernel of this side."""
    assert view.mask is not None
    ample = max(TUNING.least_region, TUNING.region_kernels * side)
    height, width = (min(n, ample) for n in view.images.shape[2:])
    images, mask = best_region(view.images, view.mask, (height, width))
    return replace(view, images=images, mask=mask)


def best_region(image: Tensor, mask: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """From each grey image and its mask, the window of `shape` that is richest in trusted edges.

    Edges of one direction say nothing of the blur along them, so a window scores by the determinant
    of its structure tensor.
    """
    if image.shape[2:] == shape:
        return image, mask
    cell = TUNING.region_cell
    with torch.no_grad():
        small, trusted = F.avg_pool2d(image, cell), F.avg_pool2d(mask, cell)[..., 1:, 1:] ** 4
        down, across = small.diff(dim=2)[..., 1:], small.diff(dim=3)[..., 1:, :]
        weight = trusted / (down.hypot(across) + TUNING.faint_edge)
        sums = torch.cat([down * down, across * across, down * across], 1) * weight
        for axis, length in zip((2, 3), shape, strict=True):
            cells = length // cell - 1
            sums = sums.cumsum(axis)
            before = torch.cat([torch.zeros_like(sums.narrow(axis, 0, 1)), sums], axis)
            places = sums.shape[axis] - cells + 1
            sums = sums.narrow(axis, cells - 1, places) - before.narrow(axis, 0, places)
        best = (
            (sums[:, 0] * sums[:, 1] - sums[:, 2].square()).flatten(1).argmax(1).view(-1, 1, 1, 1)
        )
        top = (best // sums.shape[3] * cell).clamp_max(image.shape[2] - shape[0])
        left = (best % sums.shape[3] * cell).clamp_max(image.shape[3] - shape[1])
        rows, columns = (torch.arange(n, device=image.device) for n in shape)

    def cut(x: Tensor) -> Tensor:
        return x.take_along_dim(top + rows[:, None], 2).take_along_dim(left + columns, 3)

    return cut(image), cut(mask)
