"""The pictures as the search sees them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import CELL, dilated, sized, thinned
from ...regions.luminance import Luminance
from ..base import Scene
from .tuning import TUNING

_WINDOWS_A_SIDE = 3.3
"""A picture must span this many paths, or too little of it is free of the frame."""


class Pictures(NamedTuple):
    """Of any sizes.

    Attributes:
        light: Their luminance.
        subject: One in the cells of the canvas that may hold a sharp subject.
        bounds: Under each curve, the least and the most light in a sharp image, `(B, 1, 2, 1, 2)`.
        limit: The most pixels that a path may span, `(B,)`.
    """

    light: Luminance
    subject: Tensor
    bounds: Tensor
    limit: Tensor

    @classmethod
    def of(cls, scene: Scene, subject: Tensor) -> "Pictures":
        """`subject` has the map's cells."""
        light = Luminance.of(scene)
        # The streaks of lights look sharp too, but they show the blur.
        lit = dilated(F.max_pool2d(light.planes[:, 3:], CELL, ceil_mode=True), 3)
        subject = F.interpolate(subject, lit.shape[2:]) * (lit == 0)
        limit = min(scene.images.shape[2:]) / _WINDOWS_A_SIDE
        if scene.size:
            # A kernel drifts, and would lose its tail in a window that just holds it.
            limit = min(max(limit, *scene.size), 1.3 * max(scene.size))
        return cls(light, subject, _bounds(scene, light), torch.full_like(light.noise, limit))

    @classmethod
    def joined(cls, parts: Sequence["Pictures"]) -> "Pictures":
        lights, subjects, bounds, limits = zip(*parts, strict=True)
        cells = [max(x.shape[axis] for x in subjects) for axis in (2, 3)]
        subject = torch.cat([sized(x, cells) for x in subjects])
        return cls(Luminance.joined(lights), subject, torch.cat(bounds), torch.cat(limits))

    def bounded(self, bend: Tensor) -> Tensor:
        """The bounds for a light with the share `bend` `(B,)` of the second curve."""
        straight, bent = self.bounds.split(1, 2)
        return straight.lerp(bent, bend.view(-1, 1, 1, 1, 1))

    def has_subject(self) -> Tensor:
        return self.subject.flatten(1).amax(1) > 0

    def without_subjects(self) -> "Pictures":
        return self._replace(light=self.light.weighted(1 - self.subject))


def _bounds(scene: Scene, light: Luminance) -> Tensor:
    """Blur draws values towards their middle, but only so far.

    On most pictures these bounds are idle. On a page the median and the ceiling are the paper.
    """
    values = F.avg_pool2d(light.planes[:, :2], 2, ceil_mode=True)
    values = thinned(values, 2**14).flatten(2).sort(2).values[..., None, None]
    tail = values.shape[2] // 1000
    low, middle, high = (values[:, :, n] for n in (tail, values.shape[2] // 2, -1 - tail))
    floor = middle.lerp(low, TUNING.bound)
    floor = floor.where(scene.measured.lowest < 0, floor.relu())
    # The mean of four pixels has half their noise, and that tail is three deviations out.
    above = (high - middle - 1.5 * light.noise.view(-1, 1, 1, 1)).relu()
    ceiling = (middle + TUNING.bound * above).masked_fill(scene.camera.clipping > 0, 1e6)
    return torch.cat([floor, ceiling], 3)[:, None]
