"""Pictures in linear luminance, on one canvas whatever their sizes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..camera.observation import Observation
from ..core.pixels import CELL, sized
from ..core.resampling import evenly

GAMMAS = 1.0, 2.2
"""The two curves that are tried, unless one was stated. A blend of them serves for any between."""
_PLACES = 9
"""Along each axis, those at which a square is tried."""
_FAINT = 0.05
"""Edges above this share of white count by their height and not its square, or lamps would rule."""


class Luminance(NamedTuple):
    """Grey images with white at one.

    Attributes:
        planes: `(B, 4, H, W)`: the light under each of two curves, the weight of each pixel, and
            whether it is saturated. A smaller image lies in the top left corner.
        size: Each image's height and width, `(B, 2)`.
        edges: The structure tensor in each cell of the canvas, `(B, 3, h, w)`.
        noise: The deviation of its noise, `(B,)`.
        grain: As in `Camera`.
        oversampling: As in `Camera`.
    """

    planes: Tensor
    size: Tensor
    edges: Tensor
    noise: Tensor
    grain: Tensor
    oversampling: Tensor

    @classmethod
    def of(cls, observation: Observation) -> "Luminance":
        """From a calibrated observation with white at one."""
        camera, images, unit = observation.camera, observation.images, observation.unit
        gammas = [unit * 0 + gamma if camera.gamma is None else camera.gamma for gamma in GAMMAS]
        curve = observation.curve(torch.cat(gammas, 1))
        # A channel at a time, since a photograph may be large.
        first, *others = images.split(1, 1)
        light = sum(map(curve.light, others), curve.light(first)) / images.shape[1]
        mask = observation.mask
        trust = torch.ones_like(first) if mask is None else mask.amin(1, keepdim=True)
        saturated = observation.saturated().amax(1, keepdim=True)
        return cls(
            torch.cat([light, trust, saturated], 1),
            torch.stack([unit.new_full(unit.shape[:1], n) for n in images.shape[2:]], 1),
            _structure(light[:, :1].detach(), trust),
            observation.measured.band_noise.flatten() / images.shape[1] ** 0.5,
            camera.grain.flatten(),
            camera.oversampling.flatten(),
        )

    @classmethod
    def joined(cls, parts: Sequence["Luminance"]) -> "Luminance":
        """Batches of several sizes as one."""
        if len(parts) == 1:
            return parts[0]
        canvas = [max(part.planes.shape[axis] for part in parts) for axis in (2, 3)]
        cells = [-(-n // CELL) for n in canvas]
        padded = (
            p._replace(planes=sized(p.planes, canvas), edges=sized(p.edges, cells)) for p in parts
        )
        return cls(*map(torch.cat, zip(*padded, strict=True)))

    def weighted(self, weights: Tensor) -> "Luminance":
        """With the weight of each pixel multiplied by that of its cell, `(B, 1, h, w)`."""
        light, trust, saturated = self.planes.split([2, 1, 1], 1)
        trust = trust * sized(F.interpolate(weights, scale_factor=CELL), trust.shape[2:])
        return self._replace(
            planes=torch.cat([light, trust, saturated], 1), edges=self.edges * weights
        )

    def focus(self, span: Tensor) -> Tensor:
        """The middle `(B, 2)` of each image's square, `span` pixels wide, that is richest in edges.

        Edges of one direction say nothing of the blur along them, so a square scores by the
        determinant of its structure tensor.
        """
        shape = self.edges.shape[2:]
        half, size = span.view(-1, 1, 1) / 2, self.size[..., None]
        centres = size / 2 + (size / 2 - half).relu() * evenly(-1, 1, _PLACES, span)
        cells = torch.arange(CELL // 2, max(shape) * CELL, CELL, device=span.device)
        rows, columns = ((cells - centres[..., None]).abs() < half[..., None]).to(span).split(1, 1)
        sums = rows[..., : shape[0]] @ self.edges @ columns[..., : shape[1]].mT
        a, b, c = sums.flatten(2).unbind(1)
        best = (a * b).addcmul_(c, c, value=-1).argmax(1)
        return centres.gather(2, torch.stack([best // _PLACES, best % _PLACES], 1)[..., None])[
            ..., 0
        ]


def _structure(grey: Tensor, trust: Tensor) -> Tensor:
    """Judged at half a cell, where noise is weak and a blurred edge is still an edge."""
    small = F.avg_pool2d(torch.cat([grey, trust], 1), CELL // 2, ceil_mode=True)
    small, trusted = F.pad(small, (0, 1, 0, 1), mode="replicate").split(1, 1)
    down, across = small.diff(dim=2)[..., :-1], small.diff(dim=3)[..., :-1, :]
    weight = trusted[..., :-1, :-1] ** 4 / (down.hypot(across) + _FAINT)
    products = torch.cat([down * down, across * across, down * across], 1) * weight
    return F.avg_pool2d(products, 2, ceil_mode=True)
