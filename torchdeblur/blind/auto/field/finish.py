"""From a density of poses to a grid of kernels, corrected for what no roll explains."""

import math

import torch
from torch import Tensor

from ....core.kernels import resized_window
from ....operators.field import cell_centres
from ...kernel_step import project
from ..tuning import TUNING
from .patches import Patches
from .poses import Poses
from .tether import corrected


def cell_places(shape: tuple[int, ...], cells: list[int], like: Tensor) -> Tensor:
    """`(B, 1 + cells, 2)`: the frame's centre, and from there the centre of each cell."""
    sizes = zip(shape, cells, strict=True)
    centres = torch.cartesian_prod(*(cell_centres(n, k, like) - (n - 1) / 2 for n, k in sizes))
    return torch.cat([torch.zeros_like(centres[:1]), centres]).expand(len(like), -1, -1)


def kernel_grid(
    poses: Poses, patches: Patches, shape: tuple[int, ...], cells: list[int]
) -> tuple[Tensor, Tensor]:
    """The centre's kernel, and the field `(B, rows, columns, h, w)` of a picture of this shape."""
    side, places = 3 * poses.density.shape[2] // 2 | 1, cell_places(shape, cells, poses.step)
    weights = patches.nearness(places, TUNING.correction_reach * math.hypot(*shape)).exp()
    weights = weights / (weights.sum(2, keepdim=True) + TUNING.correction_fading)
    model = poses.local(patches.places).detach()
    changes = resized_window(patches.by_image(corrected(patches, model) - model), (side, side))
    kernels = poses.rendered(places, side) + torch.einsum("bcp,bphw->bchw", weights, changes)
    kernels = project(kernels.flatten(0, 1)[:, None]).view_as(kernels)
    return kernels[:, :1], kernels[:, 1:].unflatten(1, cells)
