"""Multi-start: several kernels go up the pyramid together, so one bad start cannot spoil it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...solvers.driver import Loop, Report, Step
from ..base import Fit
from ..islands import without_islands
from ..kernel_step import flat_kernel
from ..pyramid import RATIO, Level, depth_for, levels, recentred
from .evidence import evidence
from .l0 import Alternation, L0Solver
from .tuning import TUNING

Alternate = Callable[[Step[Alternation], Alternation, Loop], tuple[Alternation, Report]]


@dataclass(frozen=True)
class Starts:
    """`kernels` `(B, R, h, w)` and their `strictness` `(B, R, 1, 1)`, each image's best first."""

    kernels: Tensor
    strictness: Tensor

    @classmethod
    def fresh(cls, level: Level) -> Self:
        kernels = flat_kernel(level.image, level.size).expand(-1, 2, -1, -1)
        strictness = torch.arange(2, device=kernels.device).to(kernels).view(1, 2, 1, 1)
        return cls(kernels, strictness.expand(kernels.shape[0], -1, -1, -1))

    def first(self, count: int) -> Self:
        return type(self)(self.kernels[:, :count], self.strictness[:, :count])

    def beside(self, other: "Starts") -> Self:
        return type(self)(
            torch.cat([self.kernels, other.kernels], 1),
            torch.cat([self.strictness, other.strictness], 1),
        )

    def enlarged(self, size: tuple[int, ...]) -> Self:
        kernels = recentred(self.kernels.flatten(0, 1)[:, None], size, RATIO)
        return replace(self, kernels=kernels.view(*self.kernels.shape[:2], *size))


def multi_start(
    view: Observation,
    window: tuple[int, ...],
    loop: Loop,
    alternate: Alternate,
    seed: tuple[Tensor, int] | None = None,
    reduction: int = 0,
) -> Fit:
    """The winning kernel, with the negative of its `evidence` as the objective.

    Each coarse level adds two fresh starts. As the levels double in cost the field is halved, and
    one kernel reaches the finest. `seed` is a kernel found earlier, and the depth that it is for.
    `reduction` is the depth at which `view` itself lies below the photograph.
    """
    deepest, starts = depth_for(window, TUNING.smallest_window) + reduction, None
    for level in levels(view.images, view.mask, window, TUNING.smallest_window):
        noise, depth = view.noise() / RATIO**level.depth, level.depth + reduction
        room = min(TUNING.most_starts, 2**depth)
        if starts is None:
            starts = Starts.fresh(level)
        else:
            starts = starts.enlarged(level.size)
            if seed is not None and depth == seed[1] - 1:
                starts = (
                    Starts(seed[0], starts.strictness[:, :1]).enlarged(level.size).beside(starts)
                )
            if depth >= 2:
                starts = starts.first(room - 2).beside(Starts.fresh(level))
        starts = starts.first(room)
        with torch.set_grad_enabled(torch.is_grad_enabled() and depth == 0):
            field = level.repeated(starts.kernels.shape[1], depth)
            own = loop if depth == 0 else Loop(loop.iterations)
            starts, fit = _round(
                field, noise, view.measured.highest, starts, own, alternate, deepest
            )
    return replace(fit, kernel=recentred(fit.kernel, window))


def _round(
    level: Level,
    noise: Tensor,
    paper: Tensor,
    starts: Starts,
    loop: Loop,
    alternate: Alternate,
    deepest: int,
) -> tuple[Starts, Fit]:
    """The starts after one level, ranked, and the best one's fit."""
    batch, count = starts.kernels.shape[:2]
    noise, paper = (x.repeat_interleave(count, 0) for x in (noise, paper))
    solver = L0Solver(level, noise, starts.strictness.reshape(-1, 1, 1, 1), paper)

    refiner = solver.refined()

    def step(state: Alternation, index: int) -> Alternation:
        refining = level.depth == 0 and 2 * index >= loop.iterations - 2
        return (refiner if refining else solver).step(
            state, (level.depth + 1 - (index + 1) / loop.iterations) / (deepest + 1)
        )

    (kernels, _), report = alternate(
        step, Alternation(starts.kernels.flatten(0, 1)[:, None], level.observed), loop
    )
    kernels = without_islands(kernels, TUNING.island)
    with torch.no_grad():
        costs = -evidence(level.image, noise, kernels)
        costs, order = costs.view(batch, count, 1, 1).sort(dim=1, stable=True)
    kernels = kernels.view(batch, count, *level.size).take_along_dim(order, 1)
    report = Report(
        *(part.view(batch, count).gather(1, order[:, :1, 0, 0])[:, 0] for part in report)
    )
    return Starts(kernels, starts.strictness.take_along_dim(order, 1)), Fit(
        kernels[:, :1], report, costs[:, 0, 0, 0]
    )
