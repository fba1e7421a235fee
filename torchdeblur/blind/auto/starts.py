"""Rival kernels that go up the pyramid together, so that one bad start cannot spoil the result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...core.pixels import resize
from ...solvers.driver import Loop, Report, State, Step
from ..base import Fit
from ..islands import without_islands
from ..kernel_step import flat_kernel
from ..pyramid import RATIO, Level, depth_for, levels, recentred
from .evidence import evidence
from .l0 import HalfQuadratic
from .region import best_region

_MOST_RIVALS = 6
_SMALLEST_KERNEL = 5

Alternate = Callable[[Step, State, Loop], tuple[State, Report]]


@dataclass(frozen=True)
class View:
    """Grey images with their masks, noise and paper, `depth` levels below the photographs."""

    image: Tensor
    mask: Tensor
    noise: Tensor
    paper: Tensor
    depth: int = 0

    def rows(self, rows: Tensor) -> Self:
        return replace(
            self,
            image=self.image[rows],
            mask=self.mask[rows],
            noise=self.noise[rows],
            paper=self.paper[rows],
        )

    def region(self, side: int) -> Self:
        """The most informative part that is ample for a kernel of this side."""
        height, width = (min(n, max(448, 9 * side)) for n in self.image.shape[2:])
        image, mask = best_region(self.image, self.mask, (height, width))
        return replace(self, image=image, mask=mask)

    def reduced(self, depth: int) -> Self:
        shape = [max(round(n / RATIO**depth), 1) for n in self.image.shape[2:]]
        return type(self)(
            resize(self.image, shape),
            resize(self.mask, shape).square(),
            self.noise / RATIO**depth,
            self.paper,
            depth,
        )


@dataclass(frozen=True)
class Rivals:
    """`kernels` `(B, R, h, w)` and their `cautions` `(B, R, 1, 1)`, each image's best first."""

    kernels: Tensor
    cautions: Tensor

    @classmethod
    def fresh(cls, level: Level) -> Self:
        kernels = flat_kernel(level.image, level.size).expand(-1, 2, -1, -1)
        cautions = torch.arange(2, device=kernels.device).to(kernels).view(1, 2, 1, 1)
        return cls(kernels, cautions.expand(kernels.shape[0], -1, -1, -1))

    def first(self, count: int) -> Self:
        return type(self)(self.kernels[:, :count], self.cautions[:, :count])

    def beside(self, other: "Rivals") -> Self:
        return type(self)(
            torch.cat([self.kernels, other.kernels], 1),
            torch.cat([self.cautions, other.cautions], 1),
        )

    def enlarged(self, size: tuple[int, ...]) -> Self:
        kernels = recentred(self.kernels.flatten(0, 1)[:, None], size, RATIO)
        return replace(self, kernels=kernels.view(*self.kernels.shape[:2], *size))


def contest(
    view: View,
    window: tuple[int, ...],
    loop: Loop,
    alternate: Alternate,
    seed: tuple[Tensor, int] | None = None,
) -> Fit:
    """The winning kernel, with the negative of its `evidence` as the objective.

    Each coarse level adds two fresh starts. As the levels double in cost the field is halved, and
    one kernel reaches the finest. `seed` is a kernel found earlier, and the depth that it is for.
    """
    deepest, rivals = depth_for(window, _SMALLEST_KERNEL) + view.depth, None
    for level in levels(view.image, view.mask, window, _SMALLEST_KERNEL):
        noise, depth = view.noise / RATIO**level.depth, level.depth + view.depth
        room = min(_MOST_RIVALS, 2**depth)
        if rivals is None:
            rivals = Rivals.fresh(level)
        else:
            rivals = rivals.enlarged(level.size)
            if seed is not None and depth == seed[1] - 1:
                rivals = Rivals(seed[0], rivals.cautions[:, :1]).enlarged(level.size).beside(rivals)
            if depth >= 2:
                rivals = rivals.first(room - 2).beside(Rivals.fresh(level))
        rivals = rivals.first(room)
        with torch.set_grad_enabled(torch.is_grad_enabled() and depth == 0):
            field = level.repeated(rivals.kernels.shape[1], depth)
            own = loop if depth == 0 else Loop(loop.iterations)
            rivals, fit = _round(field, noise, view.paper, rivals, own, alternate, deepest)
    return replace(fit, kernel=recentred(fit.kernel, window))


def _round(
    level: Level,
    noise: Tensor,
    paper: Tensor,
    rivals: Rivals,
    loop: Loop,
    alternate: Alternate,
    deepest: int,
) -> tuple[Rivals, Fit]:
    """The rivals after one level, ranked, and the best one's fit."""
    batch, count = rivals.kernels.shape[:2]
    noise, paper = (x.repeat_interleave(count, 0) for x in (noise, paper))
    solver = HalfQuadratic(level, noise, rivals.cautions.reshape(-1, 1, 1, 1), paper)

    refiner = solver.refined()

    def step(state: State, index: int) -> State:
        refining = level.depth == 0 and 2 * index >= loop.iterations - 2
        return (refiner if refining else solver).step(
            state, (level.depth + 1 - (index + 1) / loop.iterations) / (deepest + 1)
        )

    (kernels, _), report = alternate(
        step, (rivals.kernels.flatten(0, 1)[:, None], level.observed), loop
    )
    kernels = without_islands(kernels, 0.03)
    with torch.no_grad():
        costs = -evidence(level.image, noise, kernels)
        costs, order = costs.view(batch, count, 1, 1).sort(dim=1, stable=True)
    kernels = kernels.view(batch, count, *level.size).take_along_dim(order, 1)
    report = Report(
        *(part.view(batch, count).gather(1, order[:, :1, 0, 0])[:, 0] for part in report)
    )
    return Rivals(kernels, rivals.cautions.take_along_dim(order, 1)), Fit(
        kernels[:, :1], report, costs[:, 0, 0, 0]
    )
