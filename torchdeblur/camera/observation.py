"""A batch of images together with what was measured of them, as every method receives it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..core.method import full_precision
from ..core.pixels import fill_holes, thinned
from ..core.settings import Setting, resolve
from ..solvers.batch import magnitude, peak
from .noise import measure_noise


class Measurements(NamedTuple):
    """What whole images tell, in their units, so that all their tiles take the same settings.

    Attributes:
        white: Each image's largest magnitude, or one if it is black.
        highest: Its largest value.
        lowest: Its least value.
        noise: The noise's standard deviation in one channel.
        grey_noise: The same in the mean of the channels.
        sample: An even spread of the pixels.
    """

    white: Tensor
    highest: Tensor
    lowest: Tensor
    noise: Tensor
    grey_noise: Tensor
    sample: Tensor


@dataclass(frozen=True)
class Observation:
    """Images `(B, C, ...)`, their `mask` of trusted pixels, and what was `measured` of them.

    `unit` is how much of the caller's units one of the images' now stands for.
    """

    images: Tensor
    mask: Tensor | None
    measured: Measurements
    unit: Tensor

    def parts(self) -> dict[str, Any]:
        """The fields, from which a subclass is built."""
        return {name: getattr(self, name) for name in ("images", "mask", "measured", "unit")}

    def rows(self, rows: slice | Tensor) -> Self:
        return replace(
            self,
            images=self.images[rows],
            mask=None if self.mask is None else self.mask[rows],
            measured=Measurements(*(values[rows] for values in self.measured)),
            unit=self.unit[rows],
        )

    def normalised(self, white: Tensor) -> Self:
        """The same with `white` at one, and with masked pixels filled in from their neighbours."""
        images = self.images / white
        return replace(
            self,
            images=images if self.mask is None else fill_holes(images, self.mask),
            measured=Measurements(*(values / white for values in self.measured)),
            unit=self.unit * white,
        )

    def grey(self) -> Self:
        """The plain mean of the channels, which suits any number of them and has least noise."""
        return replace(
            self,
            images=self.images.mean(1, keepdim=True),
            mask=None if self.mask is None else self.mask.amin(1, keepdim=True),
            measured=self.measured._replace(noise=self.measured.grey_noise),
        )

    def level(self, setting: Setting) -> Tensor:
        """A setting given in the caller's units, in those of `images`."""
        return resolve(setting, self.images) / self.unit

    def noise(self, given: Setting | None = None) -> Tensor:
        """The noise's standard deviation: as given in the caller's units, or as measured."""
        return self.measured.noise if given is None else self.level(given)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask


def observe(images: Tensor, mask: Tensor | None) -> Observation:
    """Measure a checked batch."""
    with full_precision(images):
        level = magnitude(images)
        white = torch.where(level > torch.finfo(level.dtype).tiny ** 0.5, level, 1)
        noise, grey_noise = (white * share for share in measure_noise(images, mask, white))
        lowest = images.amin(tuple(range(1, images.ndim)), keepdim=True)
        measured = Measurements(white, peak(images), lowest, noise, grey_noise, thinned(images))
    return Observation(images, mask, measured, torch.ones_like(white))
