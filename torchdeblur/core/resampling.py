"""Resampling by matrices, so that each image of a batch can have a scale and a place of its own."""

import torch
from torch import Tensor

_KEYS = -0.75


def taps(count: int, like: Tensor) -> Tensor:
    """The offsets of so many taps from the one at `count // 2`."""
    return torch.arange(-(count // 2), count - count // 2, device=like.device, dtype=like.dtype)


def evenly(first: float, last: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(first, last, count, device=like.device, dtype=like.dtype)


def linear(distances: Tensor) -> Tensor:
    """The weights of linear interpolation, at these distances in pixels."""
    return (1 - distances.abs()).relu()


def cubic(old: int, new: int, zoom: Tensor, centre: Tensor | float = 0.0) -> Tensor:
    """Matrices `(..., new, old)` that enlarge a kernel by `zoom` about the offset `centre`.

    Keys's (1981) cubic thickens a path less than a linear rule, and is widened where it shrinks.
    """
    source = taps(new, zoom)[:, None] / zoom + centre
    return keys(((source - taps(old, zoom)) * zoom.clamp_max(1)).abs())


def keys(x: Tensor) -> Tensor:
    """The weights of cubic interpolation, at these distances in pixels."""
    near, far = (1 - x).relu(), (2 - x).clamp(0, 1)
    # Each half of the curve is a cubic in the distance from its outer end.
    return (near * (near * (2 * _KEYS + 3 - (_KEYS + 2) * near) - _KEYS)).addcmul(
        far * far, 1 - far, value=_KEYS
    )
