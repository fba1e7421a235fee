"""Every small light leaves a streak that is shaped like the blur at its place (Hu et al. 2014).

Streaks have crisp edges, so from any other start a sparse prior takes them for sharp things.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.pixels import closed, dilated
from ...core.resampling import linear, taps
from ...regions.patches import Patches
from ..islands import connected
from .image_step import Equations
from .poses import centroid, normalised
from .tuning import TUNING

_THICKEST = 7
"""Pixels. Thicker bright shapes are things."""
_BACKGROUND = 0.12
"""Parts under this share of a streak's peak are background."""
_ISOLATION = 6
"""The power of the share of the nearby light that is a streak's. More prefers lone ones."""
_AGREEMENT = 4
"""The power of a cosine that makes it an agreement. More tells shapes apart more strictly."""


def streaks(patches: Patches, side: int, count: int) -> tuple[Tensor, Tensor]:
    """Each patch's brightest and loneliest thin shapes, `(B, P × count, 1, side, side)`.

    With them comes whether each is saturated and alone, and so surely a light, `(B, P × count)`.
    """
    light, saturated, inset = (
        x.detach().flatten(0, 1) for x in (patches.light, patches.saturated, patches.inset)
    )
    image, reach, width = light.mean(1, keepdim=True), side // 2, light.shape[3]
    # What an opening removes is bright and thin.
    thin = image + closed(-image, _THICKEST)
    thin = thin.sub(dilated(thin, side), alpha=_BACKGROUND).relu()
    numbers = torch.arange(width, device=image.device)
    distances = (numbers[:, None] - numbers).abs()
    boxes = torch.stack([distances <= r for r in (reach // 2, reach - 2, reach + 2)]).to(image)
    core, near, wide = (boxes @ thin.square() @ boxes).add(TINY).split(1, 1)
    lit = (boxes[0] @ saturated @ boxes[0]).sign()
    # A bright line of the scene, as a rail or a wire, runs on out of the window.
    lit = lit * (near > TUNING.isolation * wide)
    worth = near.sqrt() * (near / wide) ** _ISOLATION * core / wide * lit
    worth = worth * (inset > reach / 2)
    worths, places = (worth * (worth == dilated(worth, side))).flatten(1).topk(count)

    windows = F.pad(thin, (reach,) * 4)[:, 0].unfold(1, side, 1).unfold(2, side, 1)
    rows = torch.arange(len(places), device=image.device)[:, None]
    shapes = windows[rows, places // width, places % width].flatten(0, 1)[:, None]
    # A light has a width of its own, which the power takes off.
    shapes = normalised(shapes**1.5 * connected(shapes, torch.inf, side.bit_length()))
    batch = len(patches.light)
    return shapes.view(batch, -1, 1, side, side), (worths > 0).to(image).view(batch, -1)


class Lights:
    """Each patch's saturated streak. Each shows the density from another side, and so its roll.

    Attributes:
        streaks: Centred, `(B, 1, P, side, side)`.
        lit: Whether each patch has one, `(B, P)`.
    """

    def __init__(self, patches: Patches, side: int) -> None:
        shapes, self.lit = streaks(patches, side, 1)
        shapes = shapes.transpose(1, 2)
        self.streaks = _moved(shapes, -_centroids(shapes))
        self.outlines = _outlines(self.streaks) * self.lit[:, None, :, None]

    def typical(self) -> Tensor:
        """The streak that most resembles the others, `(B, 1, 1, side, side)`."""
        likeness = ((self.outlines @ self.outlines.mT) ** _AGREEMENT).sum(3)
        return normalised(self.streaks.take_along_dim(likeness.argmax(2).view(-1, 1, 1, 1, 1), 2))

    def agreement(self, kernels: Tensor) -> Tensor:
        """From zero to one, how well each of `kernels` `(B, R, P, h, w)` matches its streak."""
        return (_outlines(_moved(kernels, -_centroids(kernels))) * self.outlines).sum(
            3
        ) ** _AGREEMENT

    def anchor(self, kernels: Tensor, weights: Tensor) -> "Anchor":
        """For candidates that begin with these kernels, and have these `weights` `(B, R)`."""
        weights = weights[..., None] * self.agreement(kernels)
        return Anchor(_moved(self.streaks, _centroids(kernels)), weights)


class Anchor(NamedTuple):
    """A proximal term, weight × ‖kernel − streak‖² for each patch, which keeps off a spike.

    The weights are in units of the edges' mean energy.
    """

    streaks: Tensor
    weights: Tensor

    def added(self, equations: Equations, kernels: Tensor) -> Equations:
        (descent, lags, *rest), side = equations, kernels.shape[4]
        energy = lags[..., side - 1, side - 1].mean(2, keepdim=True)
        weights = (self.weights * energy)[..., None, None]
        lags = lags + F.pad(weights, (side - 1,) * 4)
        return Equations(descent.addcmul(weights, self.streaks - kernels), lags, *rest)


def _centroids(kernels: Tensor) -> Tensor:
    return centroid(kernels.flatten(1, 2)[:, :, None]).unflatten(1, kernels.shape[1:3])


def _moved(kernels: Tensor, shifts: Tensor) -> Tensor:
    offsets = taps(kernels.shape[4], kernels)
    down, across = linear(offsets[:, None] - offsets - shifts[..., None, None]).unbind(3)
    return down @ kernels @ across.mT


def _outlines(kernels: Tensor) -> Tensor:
    smooth = F.avg_pool2d(kernels.flatten(0, 1), 3, 1, 1).flatten(2)
    return F.normalize(smooth, dim=2).unflatten(0, kernels.shape[:2])
