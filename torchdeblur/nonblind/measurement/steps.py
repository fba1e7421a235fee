"""Richardson-Lucy steps on light of two kinds above a ground.

The sharp image is u = ground + z + S d, with fine light z ≥ 0 and diffuse light d ≥ 0 under a
Gaussian S, as in Lucy's (1994) two channels. With r = (f − H ground + ε) / (H (z + S d) + ε),

    z ← z (1 + (H*(r − 1) − λ) / H* 1),    d ← d (1 + S H*(r − 1) / S H* 1).

λ is a share of the standard error of H* r, so light stays diffuse unless the data call for more.
The brightest part sets the number of steps, in which a far dimmer one would break up into grain.
So λ is higher there, but for pixels whose own light stands out of the noise.
ε is a few deviations of the noise, which keeps the ratio finite.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...camera.photons import Transfer
from ...core.kernels import mass
from ...core.resampling import taps
from ...operators.fourier import filtered
from ...operators.general import General
from ...solvers.batch import epsilon, total
from ..problem import Problem
from .tuning import TUNING

_LEAST_FACTOR, _LEAST_FINE = 0.1, 0.05


class Light(NamedTuple):
    """The `fine` and the `diffuse` light, and the points from which the next step starts.

    `residual` is the data less the prediction, where the last step started.
    """

    fine: Tensor
    diffuse: Tensor
    fine_ahead: Tensor
    diffuse_ahead: Tensor
    residual: Tensor


class Steps:
    """For a problem, the `ground` under it, and its `noise`."""

    def __init__(self, problem: Problem, ground: Tensor, noise: Transfer) -> None:
        self.blur = blur = problem.blur
        observed, kernel = problem.observed, blur.kernel
        self.gaussian = gaussian_spectrum(
            TUNING.diffusion * core_widths(kernel), blur.input_shape or ()
        )
        self.ground = blur.start(ground.expand_as(observed))
        level, smooth = blur(self.ground), blur(blur.start(observed))
        self.cushion = TUNING.cushion * noise.variance(level).sqrt() + 100 * epsilon(observed)
        self.above, self.deviation = observed - level, noise.variance(smooth).sqrt()
        self.trust, self.clipped = problem.masked(torch.ones_like(observed)), problem.saturated()
        # A saturated pixel may be brighter than it shows, and so cannot ask for less light.
        self.least = torch.full_like(observed, -torch.inf).masked_fill(self.clipped > 0, 0)
        coverage = blur.adjoint(self.trust)
        self.shares = [
            x.clamp_min(TUNING.least_coverage).reciprocal()
            for x in (coverage, self.smoothed(coverage))
        ]
        self.error = mass(kernel.square()).sqrt() * self.deviation + epsilon(observed)
        self.darkness = ((smooth - level).relu() + self.cushion).reciprocal()
        doubt = self.error * self.darkness
        self.cost = blur.start(doubt * (TUNING.sparsity[0] + TUNING.sparsity[1] * doubt)) * coverage
        highest = problem.measured.highest
        clearest = (highest - level).relu() / noise.variance(highest).sqrt()
        dimness, most = clearest * self.deviation * self.darkness, TUNING.calming[1]
        calming = (dimness / TUNING.calming[0]).square().clamp_max(most)
        self.calming = blur.start(doubt * calming) * coverage
        # One over the standard error of a lone point's flux.
        self.significance = mass(kernel.square()) / blur.start(self.error)

    def start(self, above: Tensor) -> Light:
        """The smoothed data. Where they are faint they start as diffuse light.

        Elsewhere a share of their harmonic mean does, which bright points hardly lift.
        """
        blur = self.blur
        height = blur.start(blur(blur.start(above)).maximum(self.error))
        cushion = blur.start(self.cushion)
        inverse = self.smoothed((height + cushion).reciprocal())
        diffuse = (inverse.clamp_min(0.1).reciprocal() - cushion).clamp(0.01 * height, height)
        soft = self.smoothed(height).relu()
        faint = (1 + (soft / blur.start(TUNING.faint * self.error)).square()).reciprocal()
        diffuse = TUNING.diffuse_share * diffuse
        fine = (height - self.smoothed(diffuse)).maximum(_LEAST_FINE * height)
        fine, diffuse = fine.lerp(_LEAST_FINE * soft, faint), diffuse.lerp(soft, faint)
        return Light(fine, diffuse, fine, diffuse, above)

    def __call__(self, above: Tensor, state: Light, index: int) -> Light:
        """One step for data that lie so far `above` the ground."""
        predicted = self.blur(state.fine_ahead + self.smoothed(state.diffuse_ahead)).relu()
        residual = (above - predicted).maximum(self.least) * self.trust
        pull = self.blur.adjoint(residual / (predicted + self.cushion))
        unsure = (state.fine * self.significance).square() + 1
        pulls = (pull - self.cost).addcdiv_(self.calming, unsure, value=-1), self.smoothed(pull)
        new, leaps = [], []
        for old, ahead, own, share in zip(state[:2], state[2:4], pulls, self.shares, strict=True):
            change = ahead * (own * share).clamp_min(_LEAST_FACTOR - 1)
            new.append(ahead + change)
            # Nesterov's momentum, and most of the extra term of Kim and Fessler's (2016) method.
            leap = old.lerp(new[-1], 1 + index / (index + 3)).add(change, alpha=TUNING.overshoot)
            leaps.append(leap.maximum(TUNING.steepest * new[-1]).clamp_min(epsilon(leap) ** 2))
        return Light(new[0], new[1], leaps[0], leaps[1], residual)

    def image(self, state: Light) -> Tensor:
        return self.ground + state.fine + self.smoothed(state.diffuse).relu()

    def summed(self, data: Tensor) -> Tensor:
        """For each channel of the image. An operator may mix them, and they then share the sum."""
        if not isinstance(self.blur, General):
            return mass(data)
        return (total(data) / self.ground.shape[1]).expand_as(mass(self.ground))

    def smoothed(self, x: Tensor) -> Tensor:
        return filtered(x, self.gaussian, x.shape[2:])


def core_widths(kernel: Tensor) -> Tensor:
    """σ of the Gaussian whose square has the spread of the kernel's, `(B, C, axes)`."""
    weights, widths = kernel.square() / mass(kernel.square()), []
    for axis in range(2, kernel.ndim):
        profile = weights.movedim(axis, 2).flatten(3).sum(3)
        offsets = taps(profile.shape[2], profile)
        widths.append(profile @ offsets.square() - (profile @ offsets).square())
    return (2 * torch.stack(widths, 2).relu() + 0.01).sqrt()


def gaussian_spectrum(widths: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The half spectrum of the discrete Gaussian, which is nowhere negative (Lindeberg 1990)."""
    result = widths.new_ones(())
    for axis, length in enumerate(shape):
        count = length // 2 + 1 if axis == len(shape) - 1 else length
        phases = torch.arange(count, device=widths.device).to(widths) * (2 * math.pi / length)
        factor = (widths[:, :, axis, None].square() * (phases.cos() - 1)).exp()
        result = result[..., None] * factor[(..., *[None] * axis, slice(None))]
    return result
