"""Multi-start: several kernels go up the pyramid together, so one bad start cannot spoil it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...solvers.batch import total
from ...solvers.driver import Loop, iterate, mapped
from ..islands import without_islands
from ..kernel_step import flat_kernel
from ..pyramid import RATIO, recentred
from .evidence import Evidence
from .l0 import Alternation, L0Solver
from .light import TINY, Light
from .shapes import Shape, likeliest_shape
from .streaks import streaks
from .tuning import TUNING
from .window import extent

LOG = []


class Starts(NamedTuple):
    """The `kernels` `(B, R, h, w)`, each image's best first, and their `strictness` `(B, R)`.

    `shape` is the line or disk that fits best.
    """

    kernels: Tensor
    strictness: Tensor
    shape: Shape

    def extent(self, depth: int) -> Tensor:
        """For each image, the longest path that the next finer level, at `depth`, takes over."""
        kernels = self.kernels[:, : _survivors(depth)]
        extents = extent(kernels.flatten(0, 1)[:, None]).view(kernels.shape[:2])
        return RATIO * torch.cat([extents, self.shape.length], 1).amax(1)

    def enlarged(self, count: int, side: int) -> Tensor:
        kernels = self.kernels[:, :count]
        larger = recentred(kernels.flatten(0, 1)[:, None], (side, side), RATIO)
        return larger.view(*kernels.shape[:2], side, side)


def region_side(window: int, depth: int) -> int:
    ample = max(TUNING.region[depth > 0], int(TUNING.region_windows[depth > 0] * window))
    return min(ample, max(TUNING.largest_region, 3 * window))


def next_round(light: Light, coarser: Starts | None, side: int, depth: int, steps: int) -> Starts:
    """The starts after one level, at which `light` lies, in windows of this `side`.

    The coarser level's best go on. They are joined by the likeliest of the others, a line, a disk
    and the streaks, and at the coarse levels by a blob that knows nothing.
    """
    region = light.region(region_side(side, depth))
    evidence, flat = Evidence(region), flat_kernel(region.image, (side, side))
    shape = likeliest_shape(evidence, coarser and coarser.shape.scaled(RATIO), side)
    strict = torch.ones_like(shape.length)
    if coarser is None:
        kernels, strictness = torch.cat([flat, flat], 1), torch.cat([0 * strict, strict], 1)
    else:
        kernels = torch.cat([coarser.enlarged(_survivors(depth) + 1, side), shape.kernels(side)], 1)
        if min(light.image.shape[2:]) > 4 * TUNING.streak_window:
            lights = streaks(light, side)
            kernels = torch.cat([kernels, _ranked(evidence(lights), lights)[:, :1]], 1)
        strictness = coarser.strictness[:, : _survivors(depth) + 1]
        strictness = torch.cat(
            [strictness, *[strict] * (kernels.shape[1] - strictness.shape[1])], 1
        )
        scores = evidence(kernels)
        scores[:, : _survivors(depth)] = torch.inf
        kernels, strictness = (
            _ranked(scores, x)[:, : _survivors(depth) + 1] for x in (kernels, strictness)
        )
        if depth > 1:
            kernels, strictness = (
                torch.cat([kernels, flat], 1),
                torch.cat([strictness, depth % 2 * strict], 1),
            )
    kernels, costs = _alternated(region, kernels, strictness, depth, steps)
    scores = evidence(kernels) - costs
    scores[:, 0] += TUNING.seniority
    LOG.append((depth, kernels[0][:, None], (scores - scores.mean() + evidence(kernels).mean())[0]))
    return Starts(_ranked(scores, kernels), _ranked(scores, strictness), shape)


def _survivors(depth: int) -> int:
    """How many starts reach this level whatever else is on offer. Levels double in cost."""
    return 1 if depth <= 2 else TUNING.starts[-1] - 2


def _ranked(scores: Tensor, values: Tensor) -> Tensor:
    order = scores.argsort(dim=1, descending=True, stable=True)
    return values.take_along_dim(order[(..., *[None] * (values.ndim - 2))], 1)


def _alternated(
    light: Light, kernels: Tensor, strictness: Tensor, depth: int, steps: int
) -> tuple[Tensor, Tensor]:
    """The kernels after the level's alternations, and what their haze and their misfit cost."""
    start, count = kernels.flatten(0, 1)[:, None], kernels.shape[1]
    light = mapped(lambda x: x.repeat_interleave(count, 0), light)
    solver = L0Solver(light, start, strictness.reshape(-1, 1, 1, 1), depth)
    state, _ = iterate(
        lambda state, index: solver.step(state, (index + 1) / steps),
        Alternation(start, solver.level.observed),
        Loop(steps),
    )
    state = state._replace(kernel=without_islands(state.kernel, TUNING.island))
    costs = (
        TUNING.haze_cost * haze(state.kernel)
        + TUNING.misfit_cost * (solver.misfit(state) + TINY).log()
    )
    return state.kernel.view_as(kernels), costs.view(kernels.shape[:2])


def haze(kernel: Tensor) -> Tensor:
    """Shannon's entropy less Rényi's: zero for equal taps, and large for a peak in a mist."""
    return total(kernel.square()).log() - total(kernel * (kernel + TINY).log())
