"""The response curve, found by restoring a part of the picture under several."""

from dataclasses import replace

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...camera.region import best_region
from ...operators.blur import Blur
from ...operators.differences import Gradient, squared_length
from ...solvers.batch import mean, readable
from ...solvers.driver import Loop
from ..problem import Problem
from .energy import minimise, weight_for
from .tuning import TUNING

DEBUG = []


@torch.no_grad()
def likeliest_gamma(observation: Observation, kernel: Tensor) -> Tensor:
    """For each image of a calibrated observation, the gamma whose restoration is sparsest.

    Under the wrong curve a blurred edge has the wrong profile, and its restoration rings.
    """
    images = observation.images
    if images.ndim != 4 or min(images.shape[2:]) < TUNING.smallest_trial or not readable(images):
        return torch.ones_like(observation.unit)
    part, kernel = _telling_part(observation, kernel)
    blur, scores = Blur(kernel, part.images.shape[2:], whole_grid=True), []
    for gamma, cost in zip(TUNING.gammas, TUNING.gamma_costs, strict=True):
        problem = Problem(
            **part.stating(gamma=gamma).parts(), blur=blur, loop=Loop(TUNING.trial_steps)
        )
        sharp = blur.visible(minimise(problem, weight_for(problem))[0]).clamp(0, 1)
        lengths = squared_length(Gradient()(sharp))[:, 0].sqrt()
        prior = cost + TUNING.grey_cost * gamma * (images.shape[1] != 3)
        scores.append(mean((lengths + TUNING.faint_gradient).log()) + prior)
    DEBUG.append(torch.cat(scores, 1).flatten())
    gamma = images.new_tensor(TUNING.gammas)[torch.cat(scores, 1).argmin(1, keepdim=True)]
    # Data that go well below zero have been measured, and not encoded.
    return gamma.masked_fill(part.measured.lowest < -TUNING.toe, 1)


def _telling_part(observation: Observation, kernel: Tensor) -> tuple[Observation, Tensor]:
    """The middle channel, where it is richest in edges, with white at one; and its kernel."""

    def middle(x: Tensor) -> Tensor:
        return x[:, x.shape[1] // 2, None]

    images, white = middle(observation.images), observation.measured.white
    mask = torch.ones_like(images) if observation.mask is None else middle(observation.mask)
    least, most = TUNING.trial_region
    side = min(max(TUNING.trial_kernels * max(kernel.shape[2:]), least), most)
    cut = best_region(images / white, mask * (images < white), side)
    part = replace(
        observation, images=cut(images), mask=None if observation.mask is None else cut(mask)
    )
    # One channel of a photograph is about as noisy as its brightness.
    noise = observation.camera.noise / observation.images.shape[1] ** 0.5
    measured = observation.measured._replace(noise=noise / observation.unit)
    return replace(part, measured=measured).stating(noise=noise).normalised(white), middle(kernel)
