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
from ...regions.patches import Patches, places_of
from ...regions.score import Score
from .course import Course
from .density_step import DensityStep
from .field import CELLS, Found, Scattered, cell_axes, covering, enlarged, on_patches
from .image_step import Equations, ImageStep
from .pictures import Pictures
from .poses import extent, normalised
from .roll import significance
from .rounds import without_islands
from .streaks import Anchor
from .tuning import TUNING, Round


class _Survey(NamedTuple):
    """`patches` from all over the frame at a `pitch`, the `model`'s kernels and their `scores`."""

    patches: Patches
    pitch: Tensor
    model: Tensor
    scores: Tensor

    @classmethod
    def of(cls, pictures: Pictures, found: Found, plan: Round) -> "_Survey":
        cells = found.cells().expand(-1, CELLS, CELLS, -1, -1).flatten(1, 2)
        length = extent(cells[:, :, None]).mean(1) * found.pitch
        patches, pitch = covering(pictures, length, plan)
        model = on_patches(cells, pictures, patches)
        patches, model = patches.bent(found.bend), enlarged(model, found.pitch / pitch, plan.window)
        return cls(patches, pitch, model, _scores(patches, model))

    def gains(self, kernels: Tensor) -> Tensor:
        return _scores(self.patches, kernels) - self.scores


def _scores(patches: Patches, kernels: Tensor) -> Tensor:
    """Each region's part in the score of the frame, which is their mean, `(B, P)`."""
    score = Score(patches, kernels.shape[3])
    return (score(kernels[:, None]).clamp_min(TUNING.least_score) * score.detail)[:, 0]


def freed(course: Course, pictures: Pictures, found: Found, allowed: Tensor) -> Found:
    """With free kernels where they are `allowed` and better. No gradient passes through those."""
    coarse, fine = map(course.paced, TUNING.regions)

    def kept(_: Pictures, found: Found, *__: object) -> tuple[Found, Tensor]:
        return found, torch.zeros_like(found.varies)

    def tried(pictures: Pictures, found: Found, survey: _Survey) -> tuple[Found, Tensor]:
        rough = _Survey.of(pictures, found, coarse)
        own = _round(pictures, found, rough, rough.model, coarse)
        start = own.at(places_of(survey.patches.places), TUNING.reach[1])
        start = enlarged(start, rough.pitch / survey.pitch, fine.window)
        promising = survey.gains(start).mean(1) > TUNING.free_lead
        return branch(promising, refined, kept, pictures, found, survey, start)

    def refined(
        pictures: Pictures, found: Found, survey: _Survey, start: Tensor
    ) -> tuple[Found, Tensor]:
        own = _round(pictures, found, survey, start, fine)
        gains = survey.gains(own.kernels)
        # Where a region and its neighbours gain nothing, the model's kernel stays.
        near = own._replace(kernels=gains[..., None, None]).at(own.places, TUNING.reach[0] / 2)
        blend = survey.model.lerp(own.kernels, (near / TUNING.free_lead).clamp(0, 1))
        cells = own._replace(kernels=blend).at(places_of(cell_axes(pictures)), TUNING.reach[1])
        # A few patches can gain by fitting their own noise.
        better = (gains.mean(1) > TUNING.free_lead) & (significance(gains) > TUNING.variation)
        kernels = cells.unflatten(1, (CELLS, CELLS))
        return found._replace(kernels=kernels, pitch=survey.pitch, varies=better), better

    with torch.no_grad():
        survey = _Survey.of(pictures, found, fine)
        long = extent(survey.model[:, :, None]).mean(1) * survey.pitch > TUNING.shortest_free
        poor = survey.scores.mean(1) < torch.where(found.varies, *TUNING.fitting)
        free, better = branch(allowed & long & poor, tried, kept, pictures, found, survey)
    return either(better, free, found)


def _round(
    pictures: Pictures, found: Found, survey: _Survey, start: Tensor, plan: Round
) -> Scattered:
    given = survey, pictures.bounded(found.bend), pictures.limit / survey.pitch, start
    return replayed(plan, partial(_alternated, plan), given)


def _alternated(plan: Round, given: tuple[_Survey, Tensor, Tensor, Tensor]) -> Scattered:
    (patches, _, model, _), bounds, limit, kernels = given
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
