"""The image step: the sharp image's edges under the L0 prior, and the equations that they give.

    u = argmin ‖k ∗ u − f‖² + λ ‖∇u‖₀

is found by half-quadratic splitting (Xu et al. 2013; Pan et al. 2014). With a threshold t that
falls from stage to stage,

    g = ∇u where |∇u|² > t, and else 0
    u = (∇ᵀg + (t / λ) k̄ f) / (∇ᵀ∇ + (t / λ) |k|²)        one division in the Fourier domain

The kernel should then minimise ‖w (k ∗ g − ∇f)‖² (Cho and Lee 2009). Both λ and t are multiples of
a patch's contrast, so a dim picture is treated as a bright one. Where the local contrast is high, t
rises and w falls, so that a few lights do not outvote the rest.

Edges that are all steps leave the scene's softness in the kernel. So a finished kernel takes its
last step under total variation, where g is ∇u shrunk by t (Wang et al. 2008), and is fitted to ∇u.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.cache import in_pieces
from ...core.resampling import evenly
from ...nonblind.exposure.tuning import TUNING as EXPOSURE
from ...operators.fourier import fft, ifft, laplacian_spectrum, power, transfer_function
from ...regions.patches import (
    Patches,
    differences,
    differences_adjoint,
    local_contrast,
    squared_length,
    summed,
)
from ...solvers.driver import mapped
from .tuning import TUNING, Round

_FAINT = 1e-6
"""Added to sums of squared gradients, for patches without an edge."""


class Equations(NamedTuple):
    """Each patch's normal equations in its kernel, `(B, R, P, ...)`, over its residual's variance.

    So a patch that the blur does not fit loses its weight.

    Attributes:
        descent: Minus their gradient at the present kernel.
        lags: The edges' autocorrelation, which is their matrix.
        error: The standard error of the descent.
        variance: That of the residual.
    """

    descent: Tensor
    lags: Tensor
    error: Tensor
    variance: Tensor


class _Data(NamedTuple):
    """What stays the same through a round, with a row for each patch of each candidate."""

    image: Tensor
    trust: Tensor
    saturated: Tensor
    bounds: Tensor
    level: Tensor
    edge_trust: Tensor
    weights: Tensor
    area: Tensor
    least_variance: Tensor
    first_pull: Tensor


class _Settings(NamedTuple):
    """What changes from step to step: each stage's t / λ and next t, and the roughness penalty."""

    slacks: Tensor
    thresholds: Tensor
    smoothing: Tensor


class ImageStep:
    """For the `patches` of a round and the `bounds` of their sharp images, in one light.

    No one setting suits every scene, so each candidate is `strict` `(B, R)` or not. For a strict
    one only strong edges count, and for the others faint ones too, as texture needs.
    """

    def __init__(self, patches: Patches, bounds: Tensor, strict: Tensor, plan: Round) -> None:
        self.plan, self.grid = plan, (plan.side, plan.side)
        self.rows = (*strict.shape, plan.patches**2)
        image, trust, inset = patches.light, patches.gradient_trust(), patches.inset[..., 1:, :-1]
        energy = squared_length(differences(image)) * trust
        level = local_contrast(energy, trust, 0.9 * plan.window) ** TUNING.levelling
        typical = summed((energy / level + TINY).sqrt()) / (summed(trust) + 1)
        variance = patches.noise.square()
        contrast = TUNING.contrast * typical.square() + TUNING.least_contrast + 2 * variance

        rim = min(TUNING.rim * plan.window, plan.side / 14)
        edge_trust, weights = trust * (inset > rim), trust * (inset > 2 * rim) / level.square()
        # The first threshold meets the blurred image itself, and so always finds the same.
        first = _strong(_gradient(image, bounds), TUNING.thresholds[0] * contrast * level)
        # Or a flat patch, whose only edges are compression's, would outweigh all others.
        least = (
            TUNING.least_variance * typical.square().mean(1, keepdim=True) * (plan.patches > 1)
            + _FAINT
        )
        planes = image, patches.trust, patches.saturated, bounds, level, edge_trust, weights
        data = _Data(
            *planes,
            summed(edge_trust) + 1,
            least.expand_as(typical),
            fft(differences_adjoint(first), self.grid),
        )
        self.data = mapped(lambda x: x[:, None].expand(*self.rows, -1, -1, -1).flatten(0, 2), data)
        self.settings = self._schedule(contrast, variance, summed(weights) / 2, strict)
        self.laplacian, self.taper = laplacian_spectrum(self.grid, image), None
        if plan.depth < 2:
            lags = torch.arange(plan.side, device=image.device, dtype=image.dtype)
            taper = (1 - lags.minimum(plan.side - lags) / plan.window).relu()
            self.taper = taper[:, None] * taper

    def _schedule(self, contrast: Tensor, noise: Tensor, area: Tensor, strict: Tensor) -> _Settings:
        """The settings of all steps at once, along a first axis."""
        plan = self.plan
        strict, noise = strict[:, :, None, None, None, None], noise[:, None]
        steps = evenly(0, plan.steps - 1, plan.steps, contrast).view(-1, 1, 1, 1, 1, 1, 1)
        refining = steps > plan.refining - 0.5
        # The last step treats all alike, so that their residuals can be compared.
        strict = strict * (steps < plan.steps - 1.5) if plan.planes == 1 else strict
        # The coarser the round, the more a strict start differs.
        usual = contrast[:, None].add(strict, alpha=TUNING.least_contrast * (1.4**plan.depth - 1))
        contrast = (TUNING.refined_contrast * usual + 4 * noise).where(refining, usual)
        remaining = (plan.depth + 1 - (steps + 1) / plan.steps) / 6
        weight = noise.addcmul(
            contrast, (1 + strict) ** remaining, value=TUNING.weight[plan.planes > 1]
        )
        first, last = (math.log(TUNING.thresholds[n]) for n in (0, 1 + (plan.depth > 0)))
        falling = evenly(first, last, plan.stages + 1, contrast).exp()
        thresholds = falling[:, None, None] * contrast
        # Compression hides the noise on flat ground, and leaves it at edges.
        error = noise + EXPOSURE.least_error**2
        smoothing = error * area[:, None] * torch.where(refining, *TUNING.smoothing)
        if plan.polished:
            is_last, (first, last) = steps > plan.steps - 1.5, map(math.log, TUNING.shrinking)
            falling = evenly(first, last, plan.stages + 1, contrast).exp()
            thresholds = falling[:, None, None].where(is_last, thresholds)
            weight = (TUNING.polish * error**EXPOSURE.weight_power).where(is_last, weight)
        settings = (
            thresholds[..., :-1, :, :] / weight,
            thresholds[..., 1:, :, :].detach(),
            smoothing,
        )
        shape = plan.steps, *self.rows, -1, 1, 1
        return _Settings(*(x.expand(shape).flatten(1, 3) for x in settings))

    def start(self) -> Tensor:
        """The blurred patches, `(B, R × P, side, side)`."""
        return self.data.image.view(self.rows[0], -1, *self.grid)

    def __call__(self, kernels: Tensor, filled: Tensor, step: int) -> tuple[Equations, Tensor]:
        """The equations, and the blurred patches with their unknown pixels predicted anew."""
        settings = _Settings(*(x[step] for x in self.settings))
        kernels, rows = kernels.flatten(0, 2)[:, None], filled.flatten(0, 1)[:, None]
        work = partial(self._step, self.plan.polishes(step))
        equations, rows = in_pieces(work, rows, kernels, rows, self.data, settings)
        return mapped(lambda x: x[:, 0].unflatten(0, self.rows), equations), rows.view_as(filled)

    def _step(
        self, is_convex: bool, kernels: Tensor, filled: Tensor, data: _Data, settings: _Settings
    ) -> tuple[Equations, Tensor]:
        grid, otf = self.grid, transfer_function(kernels, self.grid)
        target, pull = fft(filled, grid).mul_(otf.conj()), data.first_pull
        inverses = torch.addcmul(self.laplacian, settings.slacks, power(otf) + TINY).reciprocal_()
        thresholds = settings.thresholds if is_convex else settings.thresholds * data.level.detach()
        parts = zip(*(x.split(1, 1) for x in (settings.slacks, inverses, thresholds)), strict=True)
        for stage, (slack, inverse, threshold) in enumerate(parts, start=1):
            spectrum = torch.addcmul(pull, target, slack).mul_(inverse)
            edges = _gradient(ifft(spectrum, grid), data.bounds)
            if not is_convex:
                edges = _strong(edges, threshold)
            if stage < self.plan.stages:
                edges = _shrunk(edges, threshold) if is_convex else edges
                pull = fft(differences_adjoint(edges), grid)
        predicted = ifft(spectrum * otf, grid, spent=True)
        filled = predicted.lerp(data.image, data.trust)
        # Where the sensor saturated, any brighter prediction is right.
        filled = filled.lerp(filled.maximum(predicted), data.saturated)
        return self._equations(edges * data.edge_trust, otf, filled, data, settings), filled

    def _equations(
        self, edges: Tensor, otf: Tensor, filled: Tensor, data: _Data, settings: _Settings
    ) -> Equations:
        """The gradient is exact, and the matrix is so where the weights are smooth."""
        grid, side = self.grid, self.plan.window
        latent, weighted = fft(edges, grid), edges / data.level
        residual = differences(filled).sub_(ifft(latent * otf, grid, spent=True)[..., :-1, :-1])
        pull = residual * data.weights
        cross = torch.add(*fft(pull, grid).mul_(latent.conj()).split(1, 1))
        auto = torch.add(*power(fft(weighted, grid)).split(1, 1))
        energy = auto.mean((2, 3), keepdim=True).add_(_FAINT)
        variance = (summed(pull * residual) / data.area).add_(data.least_variance)
        error = (energy / variance).sqrt()
        if self.taper is not None:
            # Frequencies that the scene is rich in, as those of long lines, count less.
            richness = fft(ifft(auto, grid) * self.taper, grid).real.relu() / energy
            whitening = (1 + TUNING.whitening) / (richness + TUNING.whitening)
            cross, auto = cross * whitening, auto * whitening
            whitened = auto.mean((2, 3), keepdim=True).add_(_FAINT)
            energy, error = whitened, error * (whitened / energy)
        ridge = TUNING.ridge[self.plan.depth > 0] * energy
        penalty = torch.addcmul(ridge, settings.smoothing, self.laplacian)
        spectra = torch.cat([cross.addcmul(penalty, otf, value=-1), auto + penalty], 1)
        lags = ifft(spectra, grid, spent=True).roll((side - 1, side - 1), (2, 3))
        lags = lags[..., : 2 * side - 1, : 2 * side - 1] / variance
        inner = slice(side // 2, side // 2 + side)
        return Equations(lags[:, :1, inner, inner], lags[:, 1:], error, variance)


def _gradient(image: Tensor, bounds: Tensor) -> Tensor:
    return differences(image.maximum(bounds[..., :1]).clamp_max_(bounds[..., 1:]))


def _strong(gradient: Tensor, threshold: Tensor) -> Tensor:
    return gradient.mul_(squared_length(gradient.detach()).gt_(threshold.detach()))


def _shrunk(gradient: Tensor, threshold: Tensor) -> Tensor:
    return gradient * (1 - threshold * (squared_length(gradient) + _FAINT**2).rsqrt()).relu()
