"""Where neither one kernel nor roll fits the frame, each region gets a kernel of its own.

A camera that moves close to a page blurs each part by its depth. A patch alone has too few edges to
be trusted, so its kernel is drawn to the model's, changed as those of its neighbours are. Such
kernels are noisier than pooled ones, and are taken only where they plainly raise the score.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.branches import branch, either
from ...core.graphs import replayed
from ...regions.patches import Patches
from ...regions.score import Score
from ...solvers.driver import mapped
from .course import Course
from .density_step import DensityStep
from .field import CELLS, Found, Scattered, cell_axes, enlarged, places_of
from .image_step import Equations, ImageStep
from .pictures import Pictures
from .poses import extent, normalised
from .rounds import without_islands
from .streaks import Anchor
from .tuning import TUNING, Round


class _Survey(NamedTuple):
    """`patches` from all over the frame at a `pitch`, and the `model`'s kernel in each."""

    patches: Patches
    pitch: Tensor
    model: Tensor

    @classmethod
    def of(cls, pictures: Pictures, found: Found, plan: Round) -> "_Survey":
        cells = found.cells().expand(-1, CELLS, CELLS, -1, -1).flatten(1, 2)
        length = extent(cells[:, :, None]).mean(1) * found.pitch
        pitch = (length / (TUNING.fill[1] * plan.window)).maximum(pictures.light.oversampling)
        patches = Patches.of(pictures.light, pitch, plan.side, plan.margin, plan.patches)
        field = Scattered(cells, places_of(cell_axes(pictures)), torch.zeros_like(cells[..., 0, 0]))
        model = field.at(places_of(patches.places), TUNING.reach[1])
        return cls(
            patches.bent(found.bend), pitch, enlarged(model, found.pitch / pitch, plan.window)
        )

    def scores(self, *kernels: Tensor) -> Tensor:
        """`(B, R, P)`: for each set of kernels, each region's share in the frame's score."""
        score = Score(self.patches, self.model.shape[3])
        return score(torch.stack(kernels, 1)).clamp_min(TUNING.least_score) * score.detail


def reviewed(course: Course, pictures: Pictures, found: Found, allowed: Tensor) -> Found:
    """With the score of the whole frame, and free kernels where they are `allowed` and better."""
    coarse, fine = map(course.paced, TUNING.regions)

    def tried(pictures: Pictures, found: Found, survey: _Survey) -> Found:
        rough = _Survey.of(pictures, found, coarse)
        own = _freed(pictures, found, rough, rough.model, coarse)
        start = own.at(places_of(survey.patches.places), TUNING.reach[1])
        start = enlarged(start, rough.pitch / survey.pitch, fine.window)
        before, after = survey.scores(survey.model, start).mean(2).unbind(1)
        LOG["rough"] = after - before
        parts = pictures, found, survey, start
        return branch(after > before + TUNING.free_lead, refined, lambda *x: x[1], *parts)

    def refined(pictures: Pictures, found: Found, survey: _Survey, start: Tensor) -> Found:
        own = _freed(pictures, found, survey, start, fine)
        scores = survey.scores(survey.model, own.kernels)
        model, free = scores.mean(2).unbind(1)
        better = free > model + TUNING.free_lead
        LOG["gain"] = free - model
        # Where a region and its neighbours gain nothing, the model's kernel stays.
        gains = own._replace(kernels=(scores[:, 1] - scores[:, 0])[..., None, None])
        share = (gains.at(own.places, TUNING.reach[0] / 2) / TUNING.free_lead).clamp(0, 1)
        own = own._replace(kernels=survey.model.lerp(own.kernels, share))
        kernels = own.at(places_of(cell_axes(pictures)), TUNING.reach[1]).unflatten(1, (CELLS, -1))
        field = found._replace(kernels=kernels, pitch=survey.pitch, varies=better, score=free)
        return either(better, field, found)

    with torch.no_grad():
        fixed = mapped(Tensor.detach, found)
        survey = _Survey.of(pictures, fixed, fine)
        fixed = fixed._replace(score=survey.scores(survey.model).mean((1, 2)))
        LOG.clear()
        LOG["model"] = fixed.score
        long = extent(survey.model[:, :, None]).mean(1) * survey.pitch > TUNING.shortest_free
        doubted = allowed & long & (fixed.score < torch.where(found.varies, *TUNING.fitting))
        result = branch(doubted, tried, lambda *x: x[1], pictures, fixed, survey)
    # No gradient passes through free kernels.
    return either(result.score != fixed.score, result, found._replace(score=fixed.score))


LOG = {}


def _freed(
    pictures: Pictures, found: Found, survey: _Survey, start: Tensor, plan: Round
) -> Scattered:
    given = survey, pictures.bounded(found.bend), pictures.limit / survey.pitch, start
    return replayed(plan, partial(_alternated, plan), given)


def _alternated(plan: Round, given: tuple[_Survey, Tensor, Tensor, Tensor]) -> Scattered:
    (patches, _, model), bounds, limit, kernels = given
    places, lenient = places_of(patches.places), torch.zeros_like(kernels[..., 0, 0])
    image_step = ImageStep(patches, bounds, lenient[:, :1], plan)
    # To the density step the patches are candidates.
    density_step = DensityStep(kernels[:, :, None], lenient, patches.places[..., :1], limit, plan)
    filled, middle = image_step.start(), plan.window - 1
    for index in range(plan.steps):
        equations, filled = image_step(kernels[:, None], filled, index)
        energy = equations.lags[:, 0, :, middle, middle] + TINY
        changes = Scattered(kernels - model, places, energy.log() / 2)
        target = normalised((model + changes.at(places, TUNING.reach[0])).relu()[:, :, None])
        # A patch that is poor in edges is held more tightly.
        pull = TUNING.tether * (1 + energy / energy.mean(1, keepdim=True))
        anchored = Anchor(target.transpose(1, 2), pull[:, None]).added(equations, kernels[:, None])
        own = Equations(*(x.transpose(1, 2) for x in anchored))
        kernels = density_step(kernels[:, :, None], own, index)[:, :, 0]
    return changes._replace(kernels=without_islands(kernels[:, :, None], plan)[:, :, 0])
