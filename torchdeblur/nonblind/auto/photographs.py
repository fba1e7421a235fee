"""Whether an image is a photograph, which the learned prior knows, or a measurement."""

from torch import Tensor

from ...camera.observation import Observation
from ...solvers.batch import mean
from ..exposure.tuning import TUNING as EXPOSURE
from .tuning import TUNING


def may_be_photographs(observation: Observation) -> bool:
    """Whether they are flat, grey or in three colours, and more than a patch."""
    _, channels, *shape = observation.images.shape
    # A tile may be a patch, but the sample is of the whole.
    side = min(map(max, shape, observation.measured.sample.shape[2:]))
    return len(shape) == 2 and channels in (1, 3) and side >= EXPOSURE.smallest_picture


def are_photographs(observation: Observation) -> Tensor:
    """For each image, by what was measured of the whole, so that all its tiles agree.

    Data from which a level was subtracted are measurements. So are bright things on an empty
    ground, as stars and stained cells are, unless their colours went through a camera's curve or
    saturated its sensor, as at night.
    """
    measured, camera = observation.measured, observation.camera
    tones = measured.sample.mean(1, keepdim=True) - measured.lowest
    ground = TUNING.empty_level * (measured.highest - measured.lowest)
    ground = ground + EXPOSURE.floor_noise * measured.grey_noise
    empty = mean((tones <= ground).to(tones)) > TUNING.empty_share
    processed = ((camera.gamma > 1) | (camera.clipping > 0)) & (observation.images.shape[1] == 3)
    chance = EXPOSURE.floor_noise * measured.noise + EXPOSURE.toe / 10 * measured.white
    subtracted = measured.lowest < -chance
    return ~subtracted & (processed | ~empty)
