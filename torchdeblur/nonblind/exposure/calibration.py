"""What only a kernel can tell of the camera: its curve, and the noise under the texture."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ...camera.model import completed
from ...camera.observation import Observation
from ...camera.region import best_region
from ...camera.spectrum import TINY, noise_in_zeros
from ...core.kernels import moments, normalised
from ...core.pixels import dilated
from ...core.resampling import cubic
from ...operators.differences import Gradient
from ...operators.field import KernelField, Kernels, as_channels, cell_centres, changed
from ...operators.fourier import fast_size
from ...regions.curve import bend_of
from ...regions.luminance import GAMMAS, Luminance
from ...regions.patches import Patches
from ...solvers.batch import total
from .tuning import TUNING

_PATH, _WINDOW = 17, 31
"""The curve shows best at the scale at which the path is this long, and fits that window."""
_PATCH, _PATCHES = 160, 3
"""The side of a patch at that scale, and their rows and columns."""

ObservationT = TypeVar("ObservationT", bound=Observation)


def fitted_camera(observation: ObservationT, kernel: Kernels) -> ObservationT:
    """A calibrated observation with the curve and the noise filled in, unless they were stated."""
    images, gamma, noise = observation.images, observation.camera.gamma, observation.camera.noise
    telling = images.ndim == 4 and min(images.shape[2:]) >= TUNING.smallest_picture
    if telling and max(kernel.shape[-2:]) > 1:
        if isinstance(kernel, Tensor):
            kernel = kernel[:, kernel.shape[1] // 2, None]
        kernel = changed(kernel, normalised)
        holed = observation.is_perforated()
        if gamma is None:
            gamma = _likeliest_gamma(observation, kernel)
            gamma = gamma.masked_fill(holed | (observation.camera.photograph == 0), 1)
        if noise is None:
            part, local = _telling_part(observation, kernel)
            noise = _error(part, as_channels(local), gamma) * part.unit
            noise = (observation.measured.band_noise * observation.unit).where(holed, noise)
    return observation.stating(
        gamma=1.0 if gamma is None else gamma,
        noise=observation.measured.band_noise * observation.unit if noise is None else noise,
    )


def as_stated(observation: ObservationT) -> ObservationT:
    """For a general operator, which tells nothing: linear, with white noise, unless stated."""
    unit, measured = observation.unit, observation.measured
    plain = dict.fromkeys(("grain", "shot", "clipping"), 0 * unit)
    plain |= {"gamma": unit**0, "noise": measured.noise * unit, "white": measured.white * unit}
    camera = replace(completed(observation.camera, **plain), oversampling=unit**0)
    return replace(observation, camera=camera, is_calibrated=True)


def _telling_part(observation: Observation, kernel: Kernels) -> tuple[Observation, Kernels]:
    """The square that is richest in edges, with white at one; and its kernel, or 3 × 3 of them."""
    grey, white = observation.grey(), observation.measured.white
    mask = torch.ones_like(grey) if observation.mask is None else observation.mask.amin(1, True)
    least, kernels, most = TUNING.noise_region
    side = min(max(kernels * max(kernel.shape[-2:]), least), most)
    cut = best_region(grey / white, mask * (grey < white), side)
    part = replace(observation, images=cut(observation.images))
    part = replace(part, mask=None if observation.mask is None else cut(mask)).normalised(white)
    if isinstance(kernel, Tensor):
        return part, kernel
    centres = (pixels[:, :1] + cell_centres(pixels.shape[1], 3, grey) for pixels in cut)
    return part, KernelField.over(kernel.at(*centres), part.images.shape[2:])


@torch.no_grad()
def _likeliest_gamma(observation: Observation, kernel: Kernels) -> Tensor:
    """By the kernel's zeros, and by what such pictures mostly are."""
    own = observation.normalised(observation.measured.white)
    light, path = Luminance.of(own), moments(normalised(as_channels(kernel).abs().sum(1, True)))
    pitch = light.oversampling.maximum((12 * path.yy.maximum(path.xx)).sqrt().flatten() / _PATH)
    side = min(_PATCH, fast_size(min(own.images.shape[2:])))
    patches = Patches.of(light, pitch, side, 1, _PATCHES)
    if isinstance(kernel, KernelField):
        sizes = light.size[..., None]
        pixels = (patches.places * sizes.norm(dim=1, keepdim=True) + sizes - 1) / 2
        kernel = replace(kernel, kernels=kernel.kernels.expand(len(pixels), -1, -1, -1, -1))
        kernel = kernel.at(*pixels.unbind(1)).flatten(1, 2)
    zoom, axes = 1 / pitch.view(-1, 1, 1, 1), zip(kernel.shape[2:], (path.y, path.x), strict=True)
    rows, columns = (cubic(n, _WINDOW, zoom, centre.round()) for n, centre in axes)
    guess = TUNING.bends[own.images.shape[1] == 3] + TUNING.saturated_bend * own.camera.clipping
    guess = guess + TUNING.processed_bend * (own.camera.grain > 0.35) * (own.images.shape[1] == 3)
    bend = bend_of(patches, normalised(rows @ kernel @ columns.mT), guess.flatten())
    estimate = GAMMAS[0] + (GAMMAS[1] - GAMMAS[0]) * bend.view_as(own.unit)
    gamma = torch.ones_like(estimate)
    for least, value in TUNING.gammas:
        gamma = gamma.masked_fill(estimate > least, value)
    return gamma


def _error(part: Observation, kernel: Tensor, gamma: Tensor) -> Tensor:
    """The noise, with an allowance for what the kernel gets wrong.

    Flat patches overstate the noise by their texture, and the kernel's zeros by its misfit. So the
    lesser reading is the noise, and what the zeros have beyond the patches is misfit.
    """
    root = part.images.shape[1] ** 0.5
    patches, size = part.measured.band_noise / root, kernel.shape[2:]
    if any(k > n for k, n in zip(size, part.images.shape[2:], strict=True)):
        return root * patches
    curve = part.curve(gamma)
    gradient = Gradient()(curve.light(part.images).mean(1, keepdim=True))[:, 0]
    # The slope of the brightest value nearby takes the gradients back to where the noise is even.
    gradient = gradient / curve.slope(dilated(part.grey(), 5), TUNING.toe)
    mask = part.masked(1 - dilated(part.saturated().amax(1, keepdim=True), 7))
    zeros, shallowness = noise_in_zeros(gradient, mask, kernel, part.camera.oversampling)
    finest = part.measured.grey_noise.minimum(patches)
    misfit = (zeros.square() - (TUNING.agreement * patches).square()).relu()
    allowance = TUNING.misfit * misfit / (1 + TUNING.misfit * misfit / TUNING.largest_misfit**2)
    variance = zeros.clamp(finest, patches).square() + allowance
    doubt = (shallowness / TUNING.shallow_zeros - 1).clamp(0, 1)
    variance = torch.lerp(variance, finest * patches, doubt)
    return root * (variance.maximum(_hidden_variance(part, kernel)) + TINY).sqrt()


def _hidden_variance(part: Observation, kernel: Tensor) -> Tensor:
    count = kernel.shape[1] / total(kernel.square()) / part.camera.oversampling.square()
    least, most = TUNING.hiding_taps
    return (TUNING.hidden_noise * part.camera.grain).square() * count.clamp(least, most) / least
