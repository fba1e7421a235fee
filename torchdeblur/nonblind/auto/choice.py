"""Which prior each image gets, and its camera as that prior needs it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...camera.model import Camera, completed
from ...camera.observation import Observation
from ...core.kernels import resized_window
from ...operators.field import Kernels, as_channels
from ...solvers.batch import total
from ..exposure.calibration import fitted_camera
from ..exposure.tuning import TUNING as EXPOSURE
from ..solution import PRIORS
from .layers import Layers
from .tuning import TUNING

NONE, LEARNED, VARIATION, ADAPTIVE, PARTING = range(len(PRIORS))


@dataclass(frozen=True)
class Chosen(Observation):
    """With its camera known in full.

    Attributes:
        priors: Each image's.
        present: Those that occur, or all that may if values cannot be read.
        layers: What the blur covers, if that is judged.
        measurements: The same images as `AdaptiveRL` sees them, if any needs that.
    """

    priors: Tensor
    present: list[int]
    layers: Layers | None
    measurements: Observation | None


def priors_for(
    observation: Observation, kernels: Kernels, learned: bool | None, weighted: bool
) -> tuple[Tensor, list[int]]:
    """Each image's prior, and all that images of this shape can get under these options."""
    (_, channels, *shape), camera = observation.images.shape, observation.camera
    known = len(shape) == 2 and channels in (1, 3) and min(shape) >= EXPOSURE.smallest_picture
    usual = LEARNED if learned or (learned is None and known and not weighted) else VARIATION
    other = usual if learned else VARIATION if weighted else ADAPTIVE
    priors, possible = torch.full_like(observation.unit, other).long(), {NONE, usual, other}
    if camera.gamma is not None and other == ADAPTIVE:
        # Only total variation undoes the curve of what is said to be no photograph.
        priors, possible = priors.masked_fill(camera.gamma != 1, VARIATION), possible | {VARIATION}
    taps = as_channels(kernels)
    centre = resized_window(taps, [1] * len(shape))
    point = (total(taps.abs()) == total(centre)) & (total((centre - 1).abs()) == 0)
    priors = priors.masked_fill(camera.photograph > 0, usual).masked_fill(point, NONE)
    return priors, sorted(possible)


def as_photographs(
    stated: Observation, kernels: Kernels, subjects: bool, may_part: bool
) -> tuple[Observation, Layers | None]:
    """With the curve and the noise that the kernels tell, and masked where those do not fit."""
    observation, shape, size = stated.calibrated(), stated.images.shape[2:], kernels.shape[-2:]
    can_tell = max(size) > 1 and min(shape) >= max(TUNING.smallest_layers, *size)
    layers = Layers(observation, kernels, may_part) if subjects and can_tell else None
    if layers is None or (mask := layers.mask()) is None:
        return fitted_camera(observation, kernels if layers is None else layers.kernels), layers
    fitted = fitted_camera(replace(observation, mask=observation.masked(mask)), layers.kernels)
    if layers.parted is not None:
        fitted = replace(fitted, mask=observation.masked(mask.masked_fill(layers.parted, 1)))
        if stated.camera.gamma is None:
            # The scene in a subject's smear makes its curve seem too straight.
            gamma = fitted.camera.gamma
            gamma = gamma.masked_fill(layers.parted & (gamma > 1), TUNING.subject_gamma)
            fitted = fitted.stating(gamma=gamma)
    return fitted, layers


def whole_camera(
    observation: Observation, measurements: Observation | None, priors: Tensor
) -> Camera:
    """With every part, and for each image with those that its prior works with."""
    nothing = torch.zeros_like(observation.unit)
    plain = dict.fromkeys(("grain", "shot", "offset", "gain"), nothing)
    parts = completed(observation.camera, **plain, oversampling=nothing + 1)._parts()
    if measurements is not None:
        own = measurements.camera._parts().items()
        parts |= {name: x.where(priors == ADAPTIVE, parts.get(name, x)) for name, x in own}
    return Camera(**parts)
