"""Multi-start: several kernels go up the pyramid together, so one bad start cannot spoil it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...solvers.batch import readable, total
from ...solvers.driver import mapped, relative_change
from ..islands import without_islands
from ..kernel_step import flat_kernel
from ..pyramid import RATIO, recentred
from .evidence import Evidence
from .groups import rows_of
from .l0 import Alternation, L0Solver, Pace
from .light import Light
from .shapes import Shape, likeliest_shape
from .streaks import streaks
from .taps import overshot, without_knots
from .tuning import TUNING
from .window import extent, typical_tap


class Rivals(NamedTuple):
    """The `kernels` `(B, R, h, w)` in the running, their `strictness` and `record` of evidence."""

    kernels: Tensor
    strictness: Tensor
    record: Tensor

    @classmethod
    def new(cls, kernels: Tensor, strictness: float = 1.0) -> "Rivals":
        nothing = kernels.new_zeros(kernels.shape[:2])
        return cls(kernels, nothing + strictness, nothing)

    def beside(self, other: "Rivals") -> "Rivals":
        return mapped(lambda *parts: torch.cat(parts, 1), self, other)

    def best(self, scores: Tensor, count: int | None = None) -> "Rivals":
        order = scores.argsort(dim=1, descending=True, stable=True)[:, :count]
        return mapped(lambda x: x.take_along_dim(order[(..., *[None] * (x.ndim - 2))], 1), self)

    def enlarged(self, count: int, side: int) -> "Rivals":
        """The first few, for the next finer level."""
        kernels, strictness, record = (x[:, :count] for x in self)
        larger = recentred(kernels.flatten(0, 1)[:, None], (side, side), RATIO)
        return Rivals(larger.view(*record.shape, side, side), strictness, TUNING.seniority * record)


class Starts(NamedTuple):
    """What a level hands on: its `rivals`, each image's best first, and the best line or disk.

    The `trail` holds the leader of each level so far, by its depth.
    """

    rivals: Rivals
    shape: Shape
    trail: dict[int, Tensor]

    def extent(self) -> Tensor:
        """For each image, the longest path that the next finer level takes over."""
        kernels = self.rivals.kernels[:, :1]
        extents = extent(kernels.flatten(0, 1)[:, None]).view(kernels.shape[:2])
        return RATIO * torch.cat([extents, self.shape.length], 1).amax(1)


def region_side(window: int, depth: int) -> int:
    ample = max(TUNING.region[depth > 0], int(TUNING.region_windows[depth > 0] * window))
    return min(ample, max(TUNING.largest_region, 3 * window))


def next_round(light: Light, coarser: Starts | None, side: int, depth: int, steps: int) -> Starts:
    """The starts after one level, at which `light` lies, in windows of this `side`.

    The coarser level's best go on. They are joined by the likeliest of the others, a line, a disk
    and the streaks, and at the coarse levels by variations and by a blob that knows nothing.
    """
    region = light.region(region_side(side, depth))
    evidence, flat = Evidence(region), flat_kernel(region.image, (side, side))
    shape = likeliest_shape(evidence, coarser and coarser.shape.scaled(RATIO), side)
    if coarser is None:
        rivals = Rivals.new(flat, 0).beside(Rivals.new(flat, 1))
    else:
        rivals = coarser.rivals.enlarged(2, side)
        leader = mapped(lambda x: x[:, :1], rivals)
        others = mapped(lambda x: x[:, 1:], rivals).beside(Rivals.new(shape.kernels(side)))
        if min(light.image.shape[2:]) > 4 * TUNING.streak_window:
            found = streaks(light.region(TUNING.streak_region), side, TUNING.streaks).kernels
            others = others.beside(Rivals.new(found))
        rivals = leader.beside(others.best(evidence(others.kernels) + others.record, 1))
        # Levels double in cost, so the finest but one takes no more.
        if depth > 1:
            rivals = rivals.beside(_variations(leader))
        if depth > 2:
            rivals = rivals.beside(Rivals.new(flat, depth % 2))
    kernels, costs = _alternated(region, rivals.kernels, rivals.strictness, depth, steps)
    record = evidence(kernels) + rivals.record
    rivals = Rivals(kernels, rivals.strictness, record).best(record - costs)
    return Starts(
        rivals, shape, (coarser.trail if coarser else {}) | {depth: rivals.kernels[:, :1]}
    )


def _variations(rivals: Rivals) -> Rivals:
    """The kernels without their knots, as they are and turned by half a circle.

    Texture that passes for sharp leaves a spike in a kernel, which then keeps it so. Where the hand
    did dwell, the knot grows back. Texture also hardly tells a kernel from its mirror image.
    """
    kernels = without_knots(rivals.kernels, TUNING.knot)
    cut = Rivals(kernels, 1 - rivals.strictness, rivals.record)
    return cut.beside(cut._replace(kernels=kernels.flip(2, 3)))


def _alternated(
    light: Light, kernels: Tensor, strictness: Tensor, depth: int, steps: int
) -> tuple[Tensor, Tensor]:
    """The kernels after the level's alternations, and what their haze and their misfit cost."""
    start, count = kernels.flatten(0, 1)[:, None], kernels.shape[1]
    light = mapped(lambda x: x.repeat_interleave(count, 0), light)
    solver = L0Solver(light, start, strictness.reshape(-1, 1, 1, 1), depth)
    state = _settled(solver, Alternation(start, solver.observed), range(steps), steps)
    state = state._replace(kernel=without_islands(state.kernel, TUNING.island))
    costs = (
        TUNING.haze_cost * haze(state.kernel)
        + TUNING.misfit_cost * (solver.misfit(state) + TINY).log()
    )
    return state.kernel.view_as(kernels), costs.view(kernels.shape[:2])


def _settled(solver: L0Solver, state: Alternation, remaining: range, steps: int) -> Alternation:
    """After the `remaining` of so many `steps`. Every few, the settled starts drop out."""
    leg, later = remaining[: TUNING.leg], remaining[TUNING.leg :]
    for index in leg:
        before, state = state, solver.step(state, Pace(index, steps))
        state = state._replace(kernel=overshot(state.kernel, before.kernel, index, steps))
    if not later:
        return state
    moving = relative_change(before, state) > TUNING.settled
    if not readable(moving):
        onward = _settled(solver, state, later, steps)
        return mapped(lambda old, new: new.where(moving, old), state, onward)
    if moving.all():
        return _settled(solver, state, later, steps)
    if not moving.any():
        return state
    rows = moving.flatten().nonzero().flatten()
    onward = _settled(solver.rows(rows), rows_of(state, rows), later, steps)
    return mapped(lambda old, new: old.index_copy(0, rows, new), state, onward)


def haze(kernel: Tensor) -> Tensor:
    """Shannon's entropy less Rényi's: zero for equal taps, and large for a peak in a mist."""
    return (total(kernel.square()) / typical_tap(kernel)).log()
