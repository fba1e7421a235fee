"""What a measurement tells of its detector: missing pixels, saturation, gain, offset and noise."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...camera.fill import zero_fill
from ...camera.model import Camera, completed
from ...camera.observation import Observation
from ...camera.photons import Transfer, transfer_of
from ...camera.saturation import is_clipping, saturated
from ...core.cache import idle
from ...operators.field import Kernels, as_channels
from ...solvers.batch import epsilon, total
from ..exposure.strays import strays_of

_TIES = 3
_PRECISE = 0.05
"""So many pixels share the largest value by chance only if the noise is over this share of it."""


@dataclass(frozen=True)
class Detected(Observation):
    """With the pixels masked that measured nothing. Those in `fill` are to stay as they are."""

    fill: Tensor

    def rows(self, rows: slice | Tensor) -> Self:
        return replace(super().rows(rows), fill=self.fill[rows])


def detected(observation: Observation, kernels: Kernels | None) -> Detected:
    """With the camera's `offset`, `gain`, `noise` and `clipping`, unless they were stated."""
    images, mask, white = observation.images, observation.mask, observation.measured.white
    # A masked pixel was set to zero on the way in, and is no fill.
    fill = zero_fill(images if mask is None else images.where(mask > 0, white))
    missing = fill if kernels is None else fill | strays_of(observation, as_channels(kernels))
    if not idle(missing):
        observation = replace(observation, mask=observation.masked((~missing).to(images)))
    camera = _camera(observation.normalised(white))
    return Detected(**replace(observation, camera=camera).parts(), fill=fill)


def _camera(own: Observation) -> Camera:
    """For an observation with white at one."""
    stated, unit, one = own.camera, own.unit, torch.ones_like(own.unit)
    clipping = stated.clipping
    if clipping is None:
        ties = total(own.images.detach() == 1) >= _TIES
        clipping = is_clipping(own.measured.sample.detach()).maximum(ties)
    gain = None if stated.gain is None else stated.gain / unit
    if gain is None and stated.noise is not None:
        gain = torch.zeros_like(unit)
    line = transfer_of(own.images, own.masked(1 - saturated(own.images, one, clipping)), gain)
    clipping = clipping * (line.variance(one) < (_PRECISE * (1 - line.dark)).square())

    # Read noise only lowers the level at which the line meets zero, so the offset is above that.
    meeting = line.dark - line.least / (line.gain + 1e-10)
    offset = meeting.relu() if stated.offset is None else stated.offset / unit
    variance = (line.least + line.gain * (offset - line.dark)).maximum(1e-3 * line.least)
    parts = {"offset": offset * unit, "gain": line.gain * unit, "noise": variance.sqrt() * unit}
    return completed(stated, **parts, white=unit, clipping=clipping, gamma=one)


def noise_of(observation: Observation) -> Transfer:
    """In the units of its images."""
    camera, unit = observation.camera, observation.unit
    least = (camera.noise / unit).square() + epsilon(unit) ** 2
    return Transfer(camera.offset / unit, least, camera.gain / unit)
