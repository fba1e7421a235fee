"""The picture as the search sees it: grey light, with what the camera says of it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from ...camera.region import Region, best_region
from ...core.pixels import resize, thinned
from ...solvers.batch import along_batch
from ..pyramid import RATIO
from .tuning import TUNING


class Light(NamedTuple):
    """Grey images in linear light.

    Attributes:
        saturated: The share of each pixel that only bounds the light from below.
        floor: What the sharp image is nowhere under.
        ceiling: What it is nowhere above.
    """

    image: Tensor
    mask: Tensor
    saturated: Tensor
    noise: Tensor
    grain: Tensor
    floor: Tensor
    ceiling: Tensor

    @classmethod
    def of(cls, view: Observation, gamma: Tensor) -> "Light":
        curve, camera = view.curve(gamma), view.camera
        # A channel at a time, since a photograph may be large.
        planes = view.images.split(1, 1)
        image = sum(map(curve.light, planes[1:]), curve.light(planes[0])) / len(planes)
        noise = view.measured.band_noise / view.images.shape[1] ** 0.5
        floor, ceiling = _bounds(image, noise)
        floor = torch.where(view.measured.lowest < 0, floor, floor.relu())
        ceiling = ceiling.masked_fill(camera.clipping > 0, torch.inf)
        mask = torch.ones_like(image) if view.mask is None else view.mask
        saturated = view.saturated().amax(1, keepdim=True)
        return cls(image, mask, saturated, noise, camera.grain, floor, ceiling)

    def reduced(self, depth: int) -> "Light":
        """The same `depth` levels down the pyramid, where the noise is weaker and finer."""
        if depth == 0:
            return self
        shape = shape_at(self.image.shape[2:], depth)
        image, mask, saturated = (resize(x, shape) for x in self[:3])
        noise, grain = self.noise / RATIO**depth, self.grain / RATIO**depth
        return Light(image, mask.square(), saturated, noise, grain, self.floor, self.ceiling)

    def region(self, side: int) -> "Light":
        """The square of this side that says most about the blur."""
        return self.cut(best_region(self.image, self.trust(), side))

    def trust(self) -> Tensor:
        return self.mask * (1 - (1 - TUNING.saturated_trust) * self.saturated)

    def cut(self, cut: Region) -> "Light":
        return self._replace(
            image=cut(self.image), mask=cut(self.mask), saturated=cut(self.saturated)
        )


def shape_at(shape: tuple[int, ...], depth: int) -> list[int]:
    return [max(round(n / RATIO**depth), min(n, 3)) for n in shape]


def _bounds(image: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Blur draws values towards their middle, but only so far.

    On most pictures these bounds are idle. On a page the median and the ceiling are the paper.
    """
    values = thinned(F.avg_pool2d(image, 2, ceil_mode=True), 2**15).flatten(1).sort(1).values
    tail = int(TUNING.bound_tail * values.shape[1])
    low, middle, high = (
        along_batch(values[:, n], image) for n in (tail, values.shape[1] // 2, -1 - tail)
    )
    # The mean of four pixels has half their noise, and that tail is three deviations out.
    above = (high - middle - 1.5 * noise).relu()
    return middle - TUNING.bound_reach * (middle - low), middle + TUNING.bound_reach * above
