"""The part of a large photograph that says most about its blur."""

import torch
import torch.nn.functional as F
from torch import Tensor

_CELL = 4
"""Edges are judged at this reduction, where noise is weak and a blurred edge is still an edge."""


def best_region(image: Tensor, mask: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """From each grey image and its mask, the window of `shape` that is richest in trusted edges.

    Edges of one direction say nothing of the blur along them, so a window scores by the determinant
    of its structure tensor.
    """
    if image.shape[2:] == shape:
        return image, mask
    with torch.no_grad():
        small, trusted = F.avg_pool2d(image, _CELL), F.avg_pool2d(mask, _CELL)[..., 1:, 1:] ** 4
        down, across = small.diff(dim=2)[..., 1:], small.diff(dim=3)[..., 1:, :]
        # Each edge counts by its height and not by its square, or a few lamps would decide.
        weight = trusted / (down.hypot(across) + 0.05)
        sums = torch.cat([down * down, across * across, down * across], 1) * weight
        for axis, length in zip((2, 3), shape, strict=True):
            cells = length // _CELL - 1
            sums = sums.cumsum(axis)
            before = torch.cat([torch.zeros_like(sums.narrow(axis, 0, 1)), sums], axis)
            places = sums.shape[axis] - cells + 1
            sums = sums.narrow(axis, cells - 1, places) - before.narrow(axis, 0, places)
        best = (
            (sums[:, 0] * sums[:, 1] - sums[:, 2].square()).flatten(1).argmax(1).view(-1, 1, 1, 1)
        )
        top = (best // sums.shape[3] * _CELL).clamp_max(image.shape[2] - shape[0])
        left = (best % sums.shape[3] * _CELL).clamp_max(image.shape[3] - shape[1])
        rows, columns = (torch.arange(n, device=image.device) for n in shape)

    def cut(x: Tensor) -> Tensor:
        return x.take_along_dim(top + rows[:, None], 2).take_along_dim(left + columns, 3)

    return cut(image), cut(mask)
