"""What only a kernel can tell of the camera: its curve, and the noise under the texture."""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...camera.region import best_region
from ...camera.spectrum import TINY, noise_in_zeros
from ...core.kernels import normalised
from ...core.pixels import dilated
from ...operators.differences import Gradient, squared_length
from ...operators.field import KernelField, Kernels, as_channels, cell_centres, changed
from ...solvers.batch import ratio, readable, total
from ...solvers.driver import Loop
from ..problem import Problem, blur_of
from .energy import minimise, weight_for
from .tuning import TUNING

ObservationT = TypeVar("ObservationT", bound=Observation)


def fitted_camera(observation: ObservationT, kernel: Kernels | None) -> ObservationT:
    """A calibrated observation with the curve and the noise filled in, unless they were stated."""
    images, gamma, noise = observation.images, observation.camera.gamma, observation.camera.noise
    telling = images.ndim == 4 and min(images.shape[2:]) >= TUNING.smallest_trial
    if kernel is not None and telling and (gamma is None or noise is None):
        if isinstance(kernel, Tensor):
            kernel = kernel[:, kernel.shape[1] // 2, None]
        kernel = changed(kernel, normalised)
        part, local = _telling_part(observation, kernel)
        if gamma is None and readable(images):
            gamma = _likeliest_gamma(part, local)
        if noise is None:
            noise = _error(part, as_channels(local), gamma) * part.unit
    return observation.stating(
        gamma=1.0 if gamma is None else gamma,
        noise=observation.measured.band_noise * observation.unit if noise is None else noise,
    )


def _telling_part(observation: Observation, kernel: Kernels) -> tuple[Observation, Kernels]:
    """The square that is richest in edges, with white at one; and its kernel, or 3 × 3 of them."""
    grey, white = observation.grey(), observation.measured.white
    mask = torch.ones_like(grey) if observation.mask is None else observation.mask.amin(1, True)
    least, most = TUNING.trial_region
    side = min(max(TUNING.trial_kernels * max(kernel.shape[-2:]), least), most)
    cut = best_region(grey / white, mask * (grey < white), side)
    part = replace(observation, images=cut(observation.images))
    part = replace(part, mask=None if observation.mask is None else cut(mask)).normalised(white)
    if isinstance(kernel, Tensor):
        return part, kernel
    centres = (pixels[:, :1] + cell_centres(pixels.shape[1], 3, grey) for pixels in cut)
    return part, KernelField.over(kernel.at(*centres), part.images.shape[2:])


@torch.no_grad()
def _likeliest_gamma(part: Observation, kernel: Kernels) -> Tensor:
    """Straight, half bent or bent, by the trial and by what such pictures mostly are."""
    lean = _lean_to_a_curve(part, kernel) + TUNING.saturated_lean * part.camera.clipping
    lean = lean + TUNING.grey_lean * (part.images.shape[1] != 3)
    gammas, leans = (lean.new_tensor(values) for values in (TUNING.gammas, TUNING.gamma_leans))
    # Data that go well below zero have been measured, and not encoded.
    return gammas[torch.bucketize(lean, leans)].masked_fill(part.measured.lowest < -TUNING.toe, 1)


def _lean_to_a_curve(part: Observation, kernel: Kernels) -> Tensor:
    """From -1 to 1: how much sparser the restoration gets if a curve's effect is taken out first.

    Under a curve the bright side of a blurred edge spreads further, and a linear restoration of it
    rings. Both trials are linear, with one prior, so that they differ in nothing else.
    """
    channels = part.images.shape[1]
    # One channel of a photograph is about as noisy as its brightness.
    part = replace(part, images=part.images[:, channels // 2, None])
    part = part.stating(noise=part.measured.band_noise * part.unit / channels**0.5, gamma=1.0)
    blur = blur_of(kernel, part.images.shape[2:], "unknown")
    problem = Problem(**part.parts(), blur=blur, loop=Loop(TUNING.trial_steps))
    straight, _ = minimise(problem, weight_for(problem))
    lifted = straight.relu() + TUNING.faint_gradient
    spread = (blur(lifted.square()).relu().sqrt() - blur(lifted)) * (1 - part.saturated())
    bent, _ = minimise(replace(problem, images=part.images - spread / 2), weight_for(problem))

    def lengths(image: Tensor) -> Tensor:
        return squared_length(Gradient()(blur.visible(image)))[:, 0].sqrt()

    before, after = (lengths(image) + TUNING.faint_gradient for image in (straight, bent))
    trust = part.masked(1 - TUNING.dazzled_doubt * dilated(part.saturated(), 21))
    most = 2 * lengths(bent - straight) / (before + after)
    return ratio(total(trust * (before / after).log()), total(trust * most))


def _error(part: Observation, kernel: Tensor, gamma: Tensor | None) -> Tensor:
    """The noise, with an allowance for what the kernel gets wrong.

    Flat patches overstate the noise by their texture, and the kernel's zeros by its misfit. So the
    lesser reading is the noise, and what the zeros have beyond the patches is misfit.
    """
    root = part.images.shape[1] ** 0.5
    patches, size = part.measured.band_noise / root, kernel.shape[2:]
    if any(k > n for k, n in zip(size, part.images.shape[2:], strict=True)):
        return root * patches
    curve = part.curve(torch.ones_like(part.unit) if gamma is None else gamma)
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
    taps = kernel.shape[1] / total(kernel.square()) / part.camera.oversampling.square()
    least, most = TUNING.hiding_taps
    return (TUNING.hidden_noise * part.camera.grain).square() * taps.clamp(least, most) / least
