"""Total variation under a camera: the blur acts on light, and all else on pixel values."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...camera.curve import Curve
from ...core.cache import idle, raised
from ...core.pixels import dilated
from ...core.settings import Setting, resolve, varies
from ...operators.differences import squared_length
from ...operators.general import General
from ...solvers.driver import Report
from ...terms.data import Huber
from ...terms.penalties import TotalVariation
from ..admm import Split, admm, gradient_split, image_split
from ..problem import Problem
from .floor import darkest
from .tuning import TUNING

_UNLIMITED = 1e6


def weight_for(problem: Problem) -> Tensor:
    """TV's weight at the problem's noise, as if on a copy that just holds the detail."""
    pitch, channels = problem.camera.oversampling, problem.images.shape[1]
    density: Tensor | float = 1.0
    if isinstance(problem.blur, General):
        density, channels = problem.blur.density, problem.blur.like.shape[1]
    variance = (problem.measured.band_noise / pitch).square() / density + TUNING.least_error**2
    return (
        TUNING.weight
        * density
        * pitch
        * channels**TUNING.channel_power
        * variance**TUNING.weight_power
    )


class _Exposure(NamedTuple):
    """A picture in light.

    Attributes:
        slope: The light that a unit of pixel value stands for, at each pixel.
        noise: The deviation at each pixel, in pixel values.
        clipped: One at the saturated pixels.
        dazzled: Where a saturated pixel lies within the kernel's reach.
        floor: The least light that the sharp image can have, on the FFT's grid.
    """

    curve: Curve
    light: Tensor
    slope: Tensor
    noise: Tensor
    clipped: Tensor
    dazzled: Tensor
    floor: Tensor


def _exposure_of(problem: Problem) -> _Exposure:
    curve, blur = problem.curve(problem.camera.gamma), problem.convolution
    light, slope = curve.light(problem.observed), curve.slope(problem.observed, TUNING.toe)
    noise = problem.measured.band_noise * _noise_profile(problem, curve)
    clipped = problem.saturated()
    dazzled = _dazzled(problem, clipped)
    floor = darkest(light, blur.kernel, (noise + TUNING.least_error / 10) * slope, dazzled)
    floor = blur.frame.fill(floor.maximum(_black(problem)))
    if not idle(dazzled):
        white = curve.light(torch.ones_like(curve.gamma))
        floor = floor + _burnt_out(problem, clipped) * (white - floor).relu()
    return _Exposure(curve, light, slope, noise, clipped, dazzled, floor)


def _burnt_out(problem: Problem, clipped: Tensor) -> Tensor:
    """One where all of a pixel's light fell on saturated ones, so that no dark mark was seen."""
    blur, (least, most) = problem.convolution, TUNING.burnt_out
    # Channel by channel, its rim would be coloured.
    white = problem.masked(clipped).mean(1, keepdim=True)
    share = blur.correlate(blur.frame.embed(white))
    return ((share - least) / (most - least)).clamp(0, 1)


def _dazzled(problem: Problem, clipped: Tensor) -> Tensor:
    sides = [n | 1 for n in problem.convolution.kernel.shape[2:]]
    return dilated(clipped.amax(1, keepdim=True), sides) > 0


def _black(problem: Problem) -> Tensor:
    """Light is not negative, unless the data say that a level has been subtracted."""
    lowest, chance = problem.measured.lowest, TUNING.floor_noise * problem.measured.band_noise
    return torch.where(lowest < -chance, -_UNLIMITED, lowest.clamp_max(0))


def floor_beside_lights(problem: Problem, lit: Tensor | bool, leeway: float) -> Tensor:
    """In pixel values on the grid: the floor where a light dazzles, else black less `leeway`."""
    curve = problem.curve(problem.camera.gamma)
    black = curve.values(_black(problem)) - leeway
    if lit is False:
        return black
    exposure = _exposure_of(problem)
    floor = curve.values(exposure.floor).clamp_max(1)
    return floor.where(problem.convolution.frame.fill(exposure.dazzled.to(floor)) > 0, black)


def minimise(problem: Problem, weight: Setting) -> tuple[Tensor, Report]:
    """The sharp image in pixel values, for a problem whose camera is known in full."""
    if isinstance(problem.blur, General):
        return _under_an_operator(problem, problem.blur, weight)
    curve, light, slope, noise, clipped, dazzled, floor = _exposure_of(problem)
    blur = problem.convolution

    def values(image: Tensor) -> Tensor:
        return curve.values(image.maximum(floor if blur.unknown else blur.frame.crop(floor)))

    variance = noise.square() + TUNING.least_error**2
    typical = problem.measured.band_noise.square() + TUNING.least_error**2
    precision = (typical / variance) ** TUNING.weight_power / slope.square()
    linear = replace(
        problem, images=light, mask=problem.masked(precision), loop=problem.watching(values)
    )
    splits = [
        _prior(linear, curve, weight),
        image_split(
            lambda _: floor.new_full((), TUNING.floor_coupling), lambda v, *_: v.maximum(floor)
        ),
    ]
    # Saturated pixels only bound the light from below, and errors near them are heavy-tailed.
    limit = TUNING.huber * resolve(weight, light) + TUNING.least_huber
    limit = torch.where(dazzled, limit, _UNLIMITED) * slope
    data = Huber(blur.frame.embed(limit), blur.frame.embed(limit * (1 - clipped)))
    image, report = admm(linear, data, splits, varying=varies(weight))
    return values(image), report


def _under_an_operator(problem: Problem, blur: General, weight: Setting) -> tuple[Tensor, Report]:
    """Without a kernel there is no floor, and no reach of a lamp."""
    curve, observed = problem.curve(problem.camera.gamma), problem.observed
    precision = problem.masked(curve.slope(observed, TUNING.toe) ** -2)
    loop = problem.watching(curve.values)
    linear = replace(problem, images=curve.light(observed), mask=precision, loop=loop)
    limit = torch.full_like(observed, _UNLIMITED)
    data, prior = Huber(limit, limit * (1 - problem.saturated())), _prior(linear, curve, weight)
    image, report = admm(linear, data, [prior], varying=varies(weight))
    return curve.values(image), report


def _noise_profile(problem: Problem, curve: Curve) -> Tensor:
    """The noise at each pixel over that at the typical brightness."""
    brightness = (problem.grey().relu() + TUNING.toe) / (curve.reference + TUNING.toe)
    return brightness ** (problem.camera.shot / 2)


def _prior(problem: Problem, curve: Curve, weight: Setting) -> Split:
    """Total variation of the perceived image, by weighting that of the light with the last iterate.

    A step costs less the brighter it lies. So a lamp can gather its light, and a dark ring is dear.
    """
    penalty, threshold = TotalVariation(), TUNING.threshold / problem.camera.oversampling[..., None]
    typical, toe = (
        curve.light(curve.reference),
        curve.light(torch.full_like(curve.gamma, TUNING.toe)),
    )
    power = 1 / (curve.gamma + TUNING.perception) - 1

    def shrink(gradient: Tensor, image: Tensor, _: int) -> Tensor:
        grey = image.mean(1, keepdim=True)
        axes = range(2, grey.ndim)
        # A difference lies between its pixel and the next ones.
        between = sum((grey.roll(-1, axis) for axis in axes), len(axes) * grey) / (2 * len(axes))
        step = threshold * raised((between.relu() + toe) / (typical + toe), power)[:, :, None]
        if gradient.shape[1] == 3:
            # The prox of nested norms is that of the inner one, and then of the outer.
            brightness = gradient.mean(1, keepdim=True)
            colour = gradient - brightness
            kept = penalty.shrinkage(squared_length(colour), TUNING.chroma * step)
            gradient = torch.addcmul(brightness, colour, kept)
        return gradient * penalty.shrinkage(squared_length(gradient), step)

    return gradient_split(
        problem, shrink, lambda n: resolve(weight, problem.observed, n) / threshold[..., 0]
    )
