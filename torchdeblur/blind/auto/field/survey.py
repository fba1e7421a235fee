"""A fit's blur as patches from all over the frame see it."""

import math

import torch
from torch import Tensor

from ....operators.field import KernelField
from ...base import Fit
from ...pyramid import RATIO, rescaled
from ..evidence import Evidence
from ..light import Light
from ..scale import zoomed
from ..starts import haze
from ..tuning import TUNING
from ..window import extent
from .patches import Patches


def lengths(fit: Fit) -> Tensor:
    """The pixels that each image's blur spans in most of its cells, `(B,)`."""
    field = _cells_of(fit)
    extents = extent(field.flatten(0, 2)[:, None]).view(len(field), -1).sort(1).values
    return extents[:, int(TUNING.long_cells * extents.shape[1])]


class Survey:
    """Patches at the level where a blur of this `length` just fits, and the fit's kernels there."""

    @torch.no_grad()
    def __init__(self, light: Light, fit: Fit, length: int) -> None:
        self.fit, self.length = fit, length
        self.depth = max(math.ceil(math.log(length / TUNING.free_extents[1], RATIO)), 0)
        light = light.reduced(self.depth)
        self.shape = light.image.shape[2:]
        self.patches = Patches.of(light, self.side(self.depth), *TUNING.free_patches)
        self.evidence = Evidence(self.patches.light)
        side = self.side(0)
        field = KernelField.over(_cells_of(zoomed(fit, 1, (side, side))), self.shape)
        down, across = (
            field.shares(axis, self.patches.places[..., axis] + (n - 1) / 2)
            for axis, n in enumerate(self.shape)
        )
        self.given = torch.einsum("bpr,bpc,brchw->bphw", down, across, field.kernels)

    def side(self, depth: int) -> int:
        grown, more = TUNING.free_room
        return int(grown * self.length / RATIO**depth + more) | 1

    def given_at(self, depth: int) -> Tensor:
        """The fit's kernel for each patch, as a batch."""
        return rescaled(self.given.flatten(0, 1)[:, None], self.side(depth), RATIO**-depth)

    def scores(self, kernels: Tensor) -> Tensor:
        """Each patch's evidence for its kernel, `(B, P)`."""
        return self.patches.by_image(self.evidence(kernels))

    def mean_haze(self, kernels: Tensor) -> Tensor:
        return self.patches.by_image(haze(kernels)).flatten(1).mean(1)


def _cells_of(fit: Fit) -> Tensor:
    return (fit.kernel[:, None] if fit.field is None else fit.field).detach()
