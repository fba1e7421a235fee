"""A batch of images together with what was measured of them, as every method receives it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..core.method import full_precision
from ..core.pixels import dilated, fill_holes, thinned
from ..core.settings import Setting, resolve
from ..solvers.batch import mean, total
from .curve import Curve
from .levels import value_range
from .model import Camera, completed, converted
from .noise import measure_noise
from .patches import SIDE, read_camera
from .saturation import is_clipping, saturated

_DIMMEST_REFERENCE = 0.25
"""Of white. In a darker picture what matters is brighter than the mean."""


class Measurements(NamedTuple):
    """What whole images tell, in their units, so that all their tiles take the same settings.

    Attributes:
        white: As stated, or else each image's largest magnitude, or one if it is black.
        highest: Its largest value. Hot pixels do not count.
        lowest: Its least value. Dead pixels do not count.
        noise: The standard deviation of the noise in one channel, taken to be white.
        grey_noise: The same in the mean of the channels.
        band_noise: The same as `Camera` defines it, once the observation is calibrated.
        sample: An even spread of the pixels.
    """

    white: Tensor
    highest: Tensor
    lowest: Tensor
    noise: Tensor
    grey_noise: Tensor
    band_noise: Tensor
    sample: Tensor


@dataclass(frozen=True)
class Observation:
    """Images `(B, C, ...)`, their `mask` of trusted pixels, and what was `measured` of them.

    `unit` is how much of the caller's units one of the images' now stands for. The `camera` stays
    in the caller's units, and holds only what was stated until the observation is `calibrated`.
    """

    images: Tensor
    mask: Tensor | None
    measured: Measurements
    unit: Tensor
    camera: Camera
    is_calibrated: bool = field(default=False, kw_only=True)

    def parts(self) -> dict[str, Any]:
        """The fields, from which a subclass is built."""
        names = "images", "mask", "measured", "unit", "camera", "is_calibrated"
        return {name: getattr(self, name) for name in names}

    def rows(self, rows: slice | Tensor) -> Self:
        return replace(
            self,
            images=self.images[rows],
            mask=None if self.mask is None else self.mask[rows],
            measured=Measurements(*(values[rows] for values in self.measured)),
            unit=self.unit[rows],
            camera=converted(self.camera, lambda _, values: values[rows]),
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

    def stating(self, **parts: Setting | None) -> Self:
        """The same with these parts of the camera as given, unless they are None."""
        given = {k: resolve(v, self.unit) for k, v in parts.items() if v is not None}
        given = {k: v.expand_as(self.unit) for k, v in given.items()}
        measured = self.measured
        if "noise" in given:
            measured = measured._replace(band_noise=given["noise"] / self.unit)
        return replace(self, measured=measured, camera=replace(self.camera, **given))

    def calibrated(self) -> Self:
        """The same with its camera measured, but for the curve and the noise, which a kernel tells.

        Only the defaults need this, and it is done once.
        """
        if self.is_calibrated:
            return self
        measured, white, nothing = self.measured, self.measured.white, torch.zeros_like(self.unit)
        noise, parts = (
            measured.noise,
            {"grain": nothing, "shot": nothing, "oversampling": nothing + 1},
        )
        if self.images.ndim == 4 and min(self.images.shape[2:]) >= 3 * SIDE:
            trust = None if self.mask is None else self.mask.amin(1, keepdim=True)
            with full_precision(self.images):
                read = read_camera(self.grey() / white, trust)
            read["noise"] = read["noise"] * white * self.images.shape[1] ** 0.5
            holed = self.is_perforated()
            parts = {name: x.where(holed, read[name]) for name, x in parts.items()}
            noise = noise.where(holed, read["noise"])
        if self.camera.noise is None:
            measured = measured._replace(band_noise=noise)
        clipping = is_clipping(measured.sample.detach() / white.detach())
        camera = completed(self.camera, **parts, white=white * self.unit, clipping=clipping)
        return replace(self, measured=measured, camera=camera, is_calibrated=True)

    def is_perforated(self) -> Tensor:
        """Whether most trusted pixels lie beside a hole, so that no spectrum can be read."""
        if self.mask is None:
            return torch.zeros_like(self.unit, dtype=torch.bool)
        trusted = (self.mask > 0).to(self.mask)
        return -2 * total(dilated(-trusted, 5)) < total(trusted)

    def grey(self) -> Tensor:
        """The plain mean of the channels, which suits any number of them and has least noise."""
        return self.images.mean(1, keepdim=True)

    def curve(self, gamma: Tensor) -> Curve:
        """The response curve with this power, about the images' typical brightness."""
        typical = mean(self.measured.sample.clamp_max(self.measured.white))
        return Curve(gamma, typical.maximum(_DIMMEST_REFERENCE * self.measured.white))

    def saturated(self) -> Tensor:
        return saturated(self.images, self.measured.white, self.camera.clipping)

    def level(self, setting: Setting) -> Tensor:
        """A setting given in the caller's units, in those of `images`."""
        return resolve(setting, self.images) / self.unit

    def noise(self, given: Setting | None = None) -> Tensor:
        """The noise's standard deviation: as given in the caller's units, or as measured."""
        return self.measured.noise if given is None else self.level(given)

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask


def observe(
    images: Tensor, mask: Tensor | None, camera: Camera | None = None, noisy: bool = True
) -> Observation:
    """Measure a checked batch. `camera` is what the caller stated. Unless `noisy`, noise is 0."""
    if not isinstance(camera, Camera | None):
        raise TypeError(f"the camera must be a Camera, such as Camera(gamma=2.2), not {camera!r}")
    unit = images.new_ones(images.shape[0], *[1] * (images.ndim - 1))
    camera = converted(camera or Camera(), lambda _, value: _for_batch(value, unit))
    with full_precision(images):
        lowest, highest = value_range(images)
        white = torch.maximum(highest, -lowest) if camera.white is None else camera.white
        white = torch.where(white > torch.finfo(white.dtype).tiny, white, 1)
        noise = grey_noise = 0 * unit
        if noisy and camera.noise is None:
            noise, grey_noise = (white * share for share in measure_noise(images, mask, white))
    if camera.noise is not None:
        noise, grey_noise = camera.noise, camera.noise / images.shape[1] ** 0.5
    sample = thinned(images) if mask is None else fill_holes(thinned(images), thinned(mask))
    measured = Measurements(white, highest, lowest, noise, grey_noise, noise, sample)
    return Observation(images, mask, measured, unit, camera)


def _for_batch(value: Any, unit: Tensor) -> Tensor:
    return resolve(torch.as_tensor(value, dtype=unit.dtype), unit).expand_as(unit)
