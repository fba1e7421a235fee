"""Fergus et al.'s variational Bayes, in which the kernel is uncertain too."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers.batch import epsilon
from ..solvers.driver import Loop
from ..solvers.fista import fista
from .base import Fit, Scene
from .kernel_step import KernelFit
from .marginal import Marginal
from .pyramid import Level


class _State(NamedTuple):
    """The taps' means and variances, and the means of the sharp gradients."""

    kernel: Tensor
    spread: Tensor
    gradients: Tensor


class Fergus(Marginal):
    """Fits q(∇x) q(k) to the posterior by coordinate descent on their divergence (Fong's §3.2).

    Each tap has a Gaussian belief cut off at zero, under a prior that mixes two exponentials: one
    for the empty background and one for the path. The taps' variances enter the E-step, which is
    otherwise `MAPk`'s. The kernel is the mean of q(k), less its faintest taps.
    """

    path_share = 0.1
    background = 20.0

    def tap_rates(self, kernel: Tensor) -> Tensor:
        """The prior's rate at each tap, averaged over the component that it may belong to."""
        path = self.path_share * kernel[0].numel()
        empty = self.background * kernel[0].numel()
        odds = math.log((1 - self.path_share) * empty / (self.path_share * path))
        return path + (empty - path) * (odds - (empty - path) * kernel).clamp_min(-40).sigmoid()

    def update_taps(self, fit: KernelFit, kernel: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances at which each tap's belief agrees with the others' means."""
        curvature = fit.curvature + epsilon(kernel)
        deviation, length = noise / curvature.sqrt(), curvature / (fit.bound + epsilon(kernel))
        pull = fit.target - noise**2 * self.tap_rates(kernel)

        def moments(k: Tensor) -> tuple[Tensor, Tensor]:
            return truncated_normal(k + (pull - fit.gram(k)) / curvature, deviation)

        mean, _ = fista(lambda k, _: torch.lerp(k, moments(k)[0], length), kernel, Loop(50))
        return mean.relu(), moments(mean)[1]

    def refine(self, level: Level, kernel: Tensor, scene: Scene) -> Fit:
        schedule = self.noise_schedule(level, scene)

        def step(state: _State, index: int) -> _State:
            kernel, noise = state.kernel, schedule[index]
            belief = self.expect(level, state.gradients, kernel, noise, state.spread)
            taps = self.update_taps(belief.kernel_fit(level, kernel), kernel, noise)
            return _State(*taps, belief.mean)

        gradients = level.observed_gradient * level.gradient_trust
        start = _State(kernel, torch.zeros_like(kernel), gradients)
        last, report = self.alternate(step, start, scene.loop)
        return Fit(self.tidied(level, last.kernel), report)


def truncated_normal(location: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a Gaussian restricted to positive values."""
    z = location / deviation
    near, far = z.clamp(-8, 8), z.clamp_max(-8)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-near / math.sqrt(2))
    # Far below zero the closed forms cancel, and the distribution is all but exponential.
    tail = -1 / (far + 2 / (far + 3 / (far + 4 / far)))
    mean = torch.where(z > -8, z + hazard, tail)
    variance = torch.where(z > -8, 1 - hazard * (near + hazard), 1 / (far.square() + 6))
    return deviation * mean, deviation.square() * variance
