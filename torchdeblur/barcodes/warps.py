"""Pictures seen through homographies, which take a code's points (x, y) to pixels."""

import torch
import torch.nn.functional as F
from kornia.geometry import remap, transform_points
from torch import Tensor


def similarities(centres: Tensor, angles: Tensor, scales: Tensor | float = 1.0) -> Tensor:
    """`(N, 3, 3)`: a turn and an enlargement, with the origin at `centres` `(N, 2)`."""
    cos, sin, (x, y) = scales * angles.cos(), scales * angles.sin(), centres.unbind(1)
    return torch.stack([cos, -sin, x, sin, cos, y, 0 * x, 0 * x, 0 * x + 1], 1).view(-1, 3, 3)


def nudged(warps: Tensor, steps: Tensor) -> Tensor:
    """After a small homography of the code's own plane: the identity plus `steps` `(N, 8)`."""
    return warps + warps @ F.pad(steps, (0, 1)).view(-1, 3, 3)


def flows(points: Tensor) -> Tensor:
    """How each of those steps moves the points `(..., 2)`: `(..., 2, 8)`."""
    x, y = points.unbind(-1)
    nil, one = 0 * x, 0 * x + 1
    across = torch.stack([x, y, one, nil, nil, nil, -x * x, -x * y], -1)
    return torch.stack([across, torch.stack([nil, nil, nil, x, y, one, -x * y, -y * y], -1)], -2)


def grid(across: Tensor, down: Tensor) -> Tensor:
    """The points `(h, w, 2)`."""
    return torch.stack(torch.meshgrid(across, down, indexing="xy"), 2)


def placed(warps: Tensor, points: Tensor) -> Tensor:
    """`(N, ..., 2)`: the pixels of the points `(..., 2)` under each warp."""
    flat = points.reshape(1, -1, 2).expand(len(warps), -1, -1)
    return transform_points(warps, flat).view(len(warps), *points.shape)


def sampled(pictures: Tensor, warps: Tensor, points: Tensor) -> Tensor:
    """`(N, h, w)`: the values of one picture, or of one for each warp, at the points."""
    x, y = placed(warps, points).unbind(3)
    pictures = pictures.expand(len(warps), -1, -1, -1)
    return remap(pictures, x, y, padding_mode="border", align_corners=True)[:, 0]


def rescaling(old: torch.Size, new: torch.Size, like: Tensor) -> Tensor:
    """From the pixels of a copy of size `new` to those of the picture."""
    down, across = (a / b for a, b in zip(old, new, strict=True))
    return like.new_tensor([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
