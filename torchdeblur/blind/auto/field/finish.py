"""From a density of poses to a grid of kernels, corrected for what no roll explains."""

import math

import torch
from torch import Tensor

from ....core.kernels import resized_window
from ....operators.field import cell_centres
from ....solvers.batch import mean
from ...kernel_step import project
from ..l0 import Alternation, L0Solver
from ..taps import pruned, shrinkage
from ..tuning import TUNING
from .patches import Patches
from .poses import Poses


def kernel_grid(
    poses: Poses, patches: Patches, shape: tuple[int, ...], cells: list[int]
) -> tuple[Tensor, Tensor]:
    """The centre's kernel, and the field `(B, rows, columns, h, w)` of a picture of this shape."""
    side, sizes = 3 * poses.density.shape[2] // 2 | 1, zip(shape, cells, strict=True)
    centres = torch.cartesian_prod(
        *(cell_centres(n, k, poses.step) - (n - 1) / 2 for n, k in sizes)
    )
    places = torch.cat([torch.zeros_like(centres[:1]), centres]).expand(len(poses.step), -1, -1)
    distances = (places[:, :, None] - patches.places[:, None]).square().sum(3)
    weights = (-distances / (2 * (TUNING.free_reach * math.hypot(*shape)) ** 2)).exp()
    weights = weights / (weights.sum(2, keepdim=True) + TUNING.free_fading)
    changes = resized_window(_corrections(poses, patches), (side, side))
    kernels = poses.rendered(places, side) + torch.einsum("bcp,bphw->bchw", weights, changes)
    kernels = project(kernels.flatten(0, 1)[:, None]).view_as(kernels)
    return kernels[:, :1], kernels[:, 1:].unflatten(1, cells)


@torch.no_grad()
def _corrections(poses: Poses, patches: Patches) -> Tensor:
    """How each patch's kernel moves if only a tether holds it: by depth, the lens, or a zoom."""
    model = poses.local(patches.places)
    lenient = torch.zeros_like(poses.step[:1])
    solver = L0Solver(patches.light, model, lenient, 0)
    state = Alternation(model, solver.level.observed)
    for _ in range(TUNING.free_steps):
        fit, doubt, filled = solver.equations(state, 1.0, True)
        energy = patches.by_image(doubt.energy)
        # A patch that is poor in edges is held more tightly.
        tether = (TUNING.tether * (energy + mean(energy)) / 2).view_as(doubt.energy)
        cost = shrinkage(doubt, state.kernel, solver.allowed, lenient, 0)
        taps = fit.plus(tether, tether * model - cost).solve(state.kernel, TUNING.kernel_steps)
        state = Alternation(pruned(taps, state.kernel, True), filled)
    return patches.by_image(state.kernel - model)
