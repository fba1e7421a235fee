"""Where neither one kernel nor roll fits the frame, each patch gets a kernel of its own.

A camera that moves close to a page blurs each part by its depth. Free kernels are noisier than
pooled ones, so they are taken only where they plainly gain, and plainly differ.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ....camera.spectrum import TINY
from ...base import Fit
from ...islands import without_islands
from ...pyramid import RATIO, rescaled
from ..confidence import Signs
from ..groups import grouped, rows_of
from ..light import Light
from ..tuning import TUNING
from .finish import cell_places
from .level import significance
from .survey import Survey, lengths
from .tether import tethered

Judge = Callable[[Fit, Signs], Fit]


def freed(light: Light, fit: Fit, cells: list[int], judged: Judge) -> Fit:
    """The fit, or a field of free kernels that start from it. No gradient passes through those."""
    extents = lengths(fit)
    wanted = (extents >= TUNING.shortest_free) * extents

    def onward(rows: slice | Tensor, length: int) -> Fit:
        own = fit.rows(rows)
        return _Trial(rows_of(light, rows), own, length).best(cells, judged) if length else own

    return grouped(wanted, onward)


class _Trial(Survey):
    """Each patch's own kernel against the fit's."""

    def best(self, cells: list[int], judged: Judge) -> Fit:
        before = self.scores(self.given_at(self.depth)).mean(1)
        doubtful = before < TUNING.fitting_evidence
        if not doubtful.any():
            return self.fit
        kernels, energy = self._refined()
        places = self.patches.places
        far = (places[:, :, None] + places[:, None]).square().sum(3).argmin(2)
        opposite = self.patches.by_image(kernels).take_along_dim(far[..., None, None], 1)
        own, other = self.scores(kernels), self.scores(opposite.view_as(kernels))
        gains = own.mean(1) > before + TUNING.free_gain
        differs = (own - other).mean(1) > TUNING.free_difference
        signs = {
            "evidence": (own.mean(1).relu() + TUNING.faint_evidence).log(),
            "variation": significance(own - other),
            "haze": self.mean_haze(kernels),
        }

        def choice(rows: slice | Tensor, take: int) -> Fit:
            if not take:
                return self.fit.rows(rows)
            free = replace(self._gridded(kernels, energy, cells), objective=-own.mean(1))
            return judged(free.rows(rows), rows_of(signs, rows))

        return grouped(doubtful & gains & differs, choice)

    @torch.no_grad()
    def _refined(self) -> tuple[Tensor, Tensor]:
        """From coarse to fine, since a path must often move further than it is thick."""
        coarsest = max(round(math.log(self.length / TUNING.free_extents[0], RATIO)), self.depth)
        kernels = self.given_at(coarsest)
        for depth in range(coarsest, self.depth - 1, -1):
            if depth < coarsest:
                kernels = rescaled(kernels, self.side(depth), RATIO)
            model, down = self.given_at(depth), depth - self.depth
            kernels, energy = tethered(self.patches, self.shape, model, kernels, down)
            kernels = without_islands(kernels, TUNING.island)
        return kernels, energy

    def _gridded(self, kernels: Tensor, energy: Tensor, cells: list[int]) -> Fit:
        """Each cell blends the nearest patches, and prefers those that are rich in edges."""
        places = cell_places(self.shape, cells, self.patches.places)
        nearness = self.patches.nearness(places, TUNING.free_blend * math.hypot(*self.shape))
        weights = (nearness + (energy[:, None] + TINY).log() / 2).softmax(2)
        blends = torch.einsum("bcp,bphw->bchw", weights, self.patches.by_image(kernels))
        zoom = RATIO**self.depth
        side = int(kernels.shape[2] * zoom) | 1
        blends = rescaled(blends.flatten(0, 1)[:, None], side, zoom).view(
            *places.shape[:2], -1, side
        )
        return replace(self.fit, kernel=blends[:, :1], field=blends[:, 1:].unflatten(1, cells))
