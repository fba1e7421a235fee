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
from ....operators.field import KernelField
from ...base import Fit
from ...islands import without_islands
from ...pyramid import RATIO, rescaled
from ..confidence import Signs
from ..evidence import Evidence
from ..groups import grouped, rows_of
from ..light import Light
from ..scale import zoomed
from ..starts import haze
from ..tuning import TUNING
from ..window import extent
from .finish import cell_places
from .level import significance
from .patches import Patches
from .tether import tethered

Judge = Callable[[Fit, Signs], Fit]


def freed(light: Light, fit: Fit, cells: list[int], judged: Judge) -> Fit:
    """The fit, or a field of free kernels that start from it. No gradient passes through those."""
    field = _cells_of(fit)
    extents = extent(field.flatten(0, 2)[:, None]).view(len(field), -1).sort(1).values
    extents = extents[:, int(TUNING.long_cells * extents.shape[1])]
    wanted = (extents >= TUNING.shortest_free) * extents

    def onward(rows: slice | Tensor, length: int) -> Fit:
        own = fit.rows(rows)
        return _Trial(rows_of(light, rows), own, length).best(cells, judged) if length else own

    return grouped(wanted, onward)


def _cells_of(fit: Fit) -> Tensor:
    return (fit.kernel[:, None] if fit.field is None else fit.field).detach()


class _Trial:
    """Patches at the level where a blur of this `length` just fits, and the fit's kernels there."""

    @torch.no_grad()
    def __init__(self, light: Light, fit: Fit, length: int) -> None:
        self.fit, self.length = fit, length
        first, last = (math.log(length / n, RATIO) for n in TUNING.free_extents)
        self.depth = max(math.ceil(last), 0)
        self.coarsest = max(round(first), self.depth)
        light = light.reduced(self.depth)
        self.shape = light.image.shape[2:]
        self.patches = Patches.of(light, self._side(self.depth), *TUNING.free_patches)
        self.evidence = Evidence(self.patches.light)
        side = self._side(0)
        field = KernelField.over(_cells_of(zoomed(fit, 1, (side, side))), self.shape)
        down, across = (
            field.shares(axis, self.patches.places[..., axis] + (n - 1) / 2)
            for axis, n in enumerate(self.shape)
        )
        self.given = torch.einsum("bpr,bpc,brchw->bphw", down, across, field.kernels)

    def best(self, cells: list[int], judged: Judge) -> Fit:
        before = self._scores(self._given_at(self.depth)).mean(1)
        doubtful = before < TUNING.fitting_evidence
        if not doubtful.any():
            return self.fit
        kernels, energy = self._refined()
        places = self.patches.places
        far = (places[:, :, None] + places[:, None]).square().sum(3).argmin(2)
        opposite = self.patches.by_image(kernels).take_along_dim(far[..., None, None], 1)
        own, other = self._scores(kernels), self._scores(opposite.view_as(kernels))
        gains = own.mean(1) > before + TUNING.free_gain
        differs = (own - other).mean(1) > TUNING.free_difference
        signs = {
            "evidence": (own.mean(1).relu() + TUNING.faint_evidence).log(),
            "variation": significance(own - other),
            "haze": self.patches.by_image(haze(kernels)).flatten(1).mean(1),
        }

        def choice(rows: slice | Tensor, take: int) -> Fit:
            if not take:
                return self.fit.rows(rows)
            free = replace(self._gridded(kernels, energy, cells), objective=-own.mean(1))
            return judged(free.rows(rows), rows_of(signs, rows))

        return grouped(doubtful & gains & differs, choice)

    def _side(self, depth: int) -> int:
        grown, more = TUNING.free_room
        return int(grown * self.length / RATIO**depth + more) | 1

    def _given_at(self, depth: int) -> Tensor:
        return rescaled(self.given.flatten(0, 1)[:, None], self._side(depth), RATIO**-depth)

    def _scores(self, kernels: Tensor) -> Tensor:
        return self.patches.by_image(self.evidence(kernels))

    @torch.no_grad()
    def _refined(self) -> tuple[Tensor, Tensor]:
        """From coarse to fine, since a path must often move further than it is thick."""
        kernels = self._given_at(self.coarsest)
        for depth in range(self.coarsest, self.depth - 1, -1):
            if depth < self.coarsest:
                kernels = rescaled(kernels, self._side(depth), RATIO)
            model, down = self._given_at(depth), depth - self.depth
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
