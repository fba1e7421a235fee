"""One round: alternate at one scale, and score what comes of it.

A round has fixed shapes and never waits for the device, so it can be replayed as a CUDA graph.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...regions.patches import Patches
from ...regions.score import Score
from ...solvers.batch import along_batch
from ...solvers.driver import Report, Step
from ..islands import connected
from .density_step import DensityStep
from .image_step import ImageStep
from .poses import Projection, entropy_gap, extent, normalised, typical_tap, without_roll
from .roll import significance, steady_turn
from .starts import shapes, straightened
from .streaks import Lights, streaks
from .tuning import TUNING, Round

_STREAKS = 5


class Alternation(NamedTuple):
    """After a step.

    Attributes:
        density: The candidates.
        filled: The blurred patches, with their prediction where they are unknown.
        variance: That of each patch's residual.
    """

    density: Tensor
    filled: Tensor
    variance: Tensor


Driver = Callable[[Step[Alternation], Alternation, int], tuple[Alternation, Report]]
"""Takes so many steps, and reports how they ended."""


class Given(NamedTuple):
    """What a round is given.

    Attributes:
        patches: The pictures at its scale.
        bounds: As in `Pictures`, in the patches' one light.
        limit: The most pixels that a path may span, `(B,)`.
        bend: The share of the second curve in that light, `(B,)`.
        starts: The candidates' densities.
        strict: Whether each is strict, `(B, R)`.
        streaked: One if the first of them came from the streaks of lights, `(B,)`.
        single: In a round with roll, the best single kernel, `(B, 1, 1, h, w)`.
    """

    patches: Patches
    bounds: Tensor
    limit: Tensor
    bend: Tensor
    starts: Tensor
    strict: Tensor
    streaked: Tensor
    single: Tensor | tuple[()]


class Marks(NamedTuple):
    """What speaks for each image's best candidate, `(B,)`.

    Attributes:
        score: Its score, as the mean over the patches.
        variation: By how many standard errors the patches prefer their own kernels to those from
            the opposite side of the frame, or from a quarter turn away. Without roll it is small.
        lead: Its score less that of the best single kernel.
    """

    score: Tensor
    variation: Tensor
    lead: Tensor


class Outcome(NamedTuple):
    """The best one or two candidates, the first's `marks` and origin, and the driver's `report`."""

    density: Tensor
    strict: Tensor
    marks: Marks
    streaked: Tensor
    report: Report | tuple[()]


def run(plan: Round, drive: Driver | None, given: Given) -> Outcome:
    with torch.no_grad():
        score = Score(given.patches, plan.window)
    lights = Lights(given.patches, plan.window) if plan.lights and plan.planes > 1 else None
    # The weight of each start's anchor. Only the first can have come from the streaks.
    holds = F.pad(TUNING.anchor[0] * given.streaked[:, None], (0, given.starts.shape[1] - 1))
    if lights and plan.starts > 1:
        starts = torch.cat([given.starts, without_roll(lights.typical(), plan.planes)], 1)
        given = given._replace(starts=starts, strict=F.pad(given.strict, (0, 1)))
        holds = F.pad(holds, (0, 1), value=TUNING.anchor[1])
    image_step = ImageStep(given.patches, given.bounds, given.strict, plan)
    density_step = DensityStep(given.starts, given.strict, given.patches.places, given.limit, plan)
    anchor = lights and lights.anchor(density_step.projection(given.starts), holds)

    def step(state: Alternation, index: int) -> Alternation:
        kernels = density_step.projection(state.density)
        equations, filled = image_step(kernels, state.filled, index)
        equations = anchor.added(equations, kernels) if anchor else equations
        density = density_step(state.density, equations, index)
        if plan.polishes(index):
            density = state.density.lerp(density, _trust_in_polish(given))
        return Alternation(density, filled, equations.variance)

    first = Alternation(given.starts, image_step.start(), given.strict[..., None, None, None])
    state, report = (
        drive(step, first, plan.steps) if drive else (reduce(step, range(plan.steps), first), ())
    )
    density = without_islands(state.density, plan)
    if plan.planes > 1:
        if plan.depth in (1, 2):
            density = torch.cat([steady_turn(given.patches, plan), density], 1)
            holds = F.pad(holds, (1, 0))
        best, marks = _ranked_with_roll(
            given, score, density, density_step.projection, lights, plan
        )
        streaked = holds.gather(1, best)[:, 0].sign()
        return Outcome(_chosen(density, best), given.strict[:, :1], marks, streaked, report)
    density = density if plan.depth else _or_a_line(score, density)
    return Outcome(*_ranked(given, score, density, state.variance, plan), given.streaked, report)


def _trust_in_polish(given: Given) -> Tensor:
    """Total variation's image keeps the errors that noise and a roughly known curve leave."""
    straight, bent = TUNING.straight
    is_linear = ((bent - given.bend) / (bent - straight)).clamp(0, 1).view(-1, 1, 1, 1, 1)
    return is_linear / (1 + (given.patches.noise / TUNING.quiet) ** 4)


def _or_a_line(score: Score, density: Tensor) -> Tensor:
    """Few edges leave the taps of a steady motion uneven, so an exact line may take their place."""
    with torch.no_grad():
        pool = torch.cat([density, straightened(density)], 1)
        evidence = score.evidence(pool)[:, :, 0]
        evidence[:, 0] -= TUNING.freedom * evidence[:, 0].abs()
        best = evidence.argmax(1, keepdim=True)
    return density.where(along_batch(best == 0, density), _chosen(pool, best))


def without_islands(density: Tensor, plan: Round) -> Tensor:
    kernel, least = density.detach().sum(2).flatten(0, 1)[:, None], TUNING.island
    # At the end, the faint stretches of a long path break into parts of a few typical taps each.
    bar = least if plan.depth else (2 * typical_tap(kernel)).clamp_max(least)
    path = connected(kernel, bar, plan.window.bit_length())
    return normalised(density * path.unflatten(0, density.shape[:2]))


def _ranked(
    given: Given, score: Score, density: Tensor, variance: Tensor, plan: Round
) -> tuple[Tensor, Tensor, Marks]:
    """The best kernel, and the next best of the others, the lines, the disks and the streaks."""
    count, strict = density.shape[1], given.strict
    with torch.no_grad():
        pool = torch.cat([density, shapes(density, plan.window)], 1) if plan.depth > 1 else density
        lit = None
        if plan.lights and 0 < plan.depth < 5:
            lights, lit = streaks(given.patches, plan.window, _STREAKS)
            pool = torch.cat([pool, lights], 1)
        evidence = score.evidence(pool)[:, :, 0]
        scores = evidence[:, :count] + score.sparsity(density)[:, :, 0]
        nothing = torch.zeros_like(given.limit)
        if count == 1:
            return density, strict, Marks(scores[:, 0], nothing, nothing)
        # Free taps also fit the scene, and the more of it the fainter and further they are.
        merit = scores.sub(entropy_gap(density[:, :, 0]), alpha=TUNING.haze_cost)
        merit = merit.sub(variance.flatten(1).log(), alpha=TUNING.misfit_cost)
        best = merit.sub(extent(density).log(), alpha=TUNING.extent_cost).argmax(1, keepdim=True)
        if lit is not None:
            # A streak is thicker than the path, which the score holds against it.
            evidence[:, -_STREAKS:] += torch.where(lit > 0, TUNING.streak_worth, -torch.inf)
        second = evidence.scatter(1, best, -torch.inf).argmax(1, keepdim=True)
        order = torch.cat([best, second], 1)
        strict = strict.gather(1, order.clamp_max(count - 1)).masked_fill(order >= count, 1)
    return _chosen(pool, order), strict, Marks(scores.gather(1, best)[:, 0], nothing, nothing)


@torch.no_grad()
def _ranked_with_roll(
    given: Given,
    score: Score,
    density: Tensor,
    projection: Projection,
    lights: Lights | None,
    plan: Round,
) -> tuple[Tensor, Marks]:
    """The number of the best density, `(B, 1)`, and its marks."""
    assert isinstance(given.single, Tensor)
    count, own = density.shape[1], projection(density)
    kernels = torch.cat([own, given.single.expand_as(own[:, :1])], 1)
    grid = own.unflatten(2, (plan.patches, plan.patches))
    # Under a turn about the centre, opposite places have the same kernel.
    moved = (x.flatten(2, 3) for x in (grid.flip(2, 3), grid.rot90(1, (2, 3))))
    evidence = score.evidence(torch.cat([kernels, *moved], 1))
    # Each region has its own score. One that shows little, or that nothing fits, has no veto.
    regions = (evidence[:, : count + 1] + score.sparsity(kernels)).clamp_min(TUNING.least_score)
    scores = (regions * score.detail).mean(2)
    gains = evidence[:, None, :count] - evidence[:, count + 1 :].unflatten(1, (2, count))
    gains = gains * score.detail[:, None].sqrt()
    variation = significance(gains).amax(1)
    scores, single = scores.split(count, 1)
    merit, lead = scores.add(variation, alpha=TUNING.variation_worth), scores - single
    if lights:
        # The score is blind to streaks, which clip. A start agrees with its own one.
        others = (lights.lit.sum(1, keepdim=True) - 1).clamp_min(3)
        agreement = (lights.agreement(kernels).sum(2) - 1).relu() / others
        agreed, alone = (TUNING.agreement_worth * agreement).split(count, 1)
        lead, merit = lead + agreed - alone, merit + agreed
        if plan.starts > 1:
            merit[:, -1].masked_fill_(lights.lit.amax(1) == 0, -torch.inf)
    best = merit.argmax(1, keepdim=True)
    marks = torch.stack([scores, variation, lead], 2)
    return best, Marks(*_chosen(marks, best)[:, 0].unbind(1))


def _chosen(values: Tensor, columns: Tensor) -> Tensor:
    """From `(B, R, ...)`, each image's `columns` `(B, n)`."""
    shape = *columns.shape, *values.shape[2:]
    return values.gather(1, columns[(..., *[None] * (values.ndim - 2))].expand(shape))
