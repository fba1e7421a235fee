"""Each patch's own kernel, on a tether: a patch alone has too few edges to be trusted."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ....camera.spectrum import TINY
from ....solvers.batch import mean
from ...kernel_step import project
from ..l0 import Alternation, L0Solver, Pace
from ..taps import overshot, pruned, shrinkage
from ..tuning import TUNING
from .patches import Patches


@torch.no_grad()
def corrected(patches: Patches, model: Tensor) -> Tensor:
    """A model's kernels after a few gentle steps, for what depth, the lens or a zoom adds."""
    solver = L0Solver(patches.light, model, model.new_zeros(1, 1, 1, 1), 0)
    state, steps = Alternation(model, solver.observed), TUNING.correction_steps
    for index in range(steps):
        state, _ = _step(solver, patches, state, lambda _: model, Pace(index, steps, True))
    return state.kernel


@torch.no_grad()
def tethered(
    patches: Patches, shape: tuple[int, ...], model: Tensor, start: Tensor, depth: int
) -> tuple[Tensor, Tensor]:
    """Kernels for the patches `depth` levels down, and the energy `(B, P)` of their edges.

    Each is drawn to the model's kernel, changed as those of its neighbours are.
    """
    solver = L0Solver(patches.light.reduced(depth), start, start.new_zeros(1, 1, 1, 1), depth)
    nearness = patches.nearness(patches.places, TUNING.free_reach * math.hypot(*shape))
    itself = torch.eye(nearness.shape[1], dtype=torch.bool, device=start.device)
    nearness = nearness.masked_fill(itself, -1 / TINY)
    state, steps = Alternation(start, solver.observed), TUNING.free_steps

    def anchor(energy: Tensor) -> Tensor:
        weights = (nearness + (energy[:, None] + TINY).log() / 2).softmax(2)
        changes = torch.einsum("bpq,bqhw->bphw", weights, patches.by_image(state.kernel - model))
        return project(model + changes.reshape(model.shape))

    for index in range(steps):
        refining = depth == 0 and 2 * index >= steps
        new, energy = _step(solver, patches, state, anchor, Pace(index, steps, refining))
        state = new._replace(kernel=overshot(new.kernel, state.kernel, index, steps))
    return state.kernel, energy


def _step(
    solver: L0Solver,
    patches: Patches,
    state: Alternation,
    anchor: Callable[[Tensor], Tensor],
    pace: Pace,
) -> tuple[Alternation, Tensor]:
    fit, doubt, state = solver.equations(state, pace)
    energy = patches.by_image(doubt.energy).flatten(1)
    # A patch that is poor in edges is held more tightly.
    tether = (TUNING.tether * (energy + mean(energy)) / 2).view_as(doubt.energy)
    cost = shrinkage(doubt, state.kernel, solver.allowed, solver.strictness, solver.level.depth)
    fit = fit.plus(tether, tether * anchor(energy) - cost)
    taps = fit.solve(state.kernel, TUNING.kernel_steps)
    return state._replace(kernel=pruned(taps, state.kernel, pace.refining)), energy
