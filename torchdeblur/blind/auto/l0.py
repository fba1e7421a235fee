"""Alternation under the L0 prior, by half-quadratic splitting: the fast route to a kernel."""

import copy
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY, busyness
from ...operators.fourier import (
    fft,
    ifft,
    laplacian_spectrum,
    power,
    transfer_function,
)
from ...solvers.batch import dot, ratio, readable, total
from ..kernel_step import KernelFit, lag_grid
from ..pyramid import Level
from .groups import rows_of
from .light import Light
from .taps import Doubt, pruned, shrinkage
from .tuning import TUNING
from .window import within_reach

_EACH_START = (
    *("observed", "trust", "bounds", "saturated", "busy", "weights", "edge_trust"),
    *("strictness", "allowed", "variance", "contrast", "contrasts"),
    *("area", "edge_area", "roughness"),
)
"""What the solver holds for each start."""


class Alternation(NamedTuple):
    """The `kernel`, and the blurred image `filled` in by its own prediction where it is unknown."""

    kernel: Tensor
    filled: Tensor


class L0Solver:
    """One level of ‖k ∗ u − f‖² + weight × ‖∇u‖₀: Perrone and Favaro's energy as ε → 0 (eq. 14).

    Weights and thresholds are multiples of the level's `contrast`, its typical squared gradient, so
    a dim picture is treated as a bright one. Within a picture, `busy` parts get higher thresholds
    and lower weights, so that a few lights do not outvote the rest.

    No one setting suits every scene, so each start has a `strictness` of 0 or 1. At 0 faint edges
    count, as texture needs. At 1 only strong ones do and the kernel is held sparse.
    """

    def __init__(self, light: Light, start: Tensor, strictness: Tensor, depth: int) -> None:
        self.level = level = Level(light.image, light.mask, start.shape[2:], depth)
        self.observed, self.trust = level.observed, level.trust
        self.bounds = light.floor, light.ceiling
        self.strictness, self.coarse = strictness, depth > 0
        self.allowed = within_reach(start.detach())
        self.saturated = level.frame.embed((light.saturated > TUNING.saturated_share).to(start))
        self.clipping = not readable(start) or bool(self.saturated.any())

        inside = level.gradient_trust.amin(1, keepdim=True)
        gradient = level.observed_gradient * inside
        busy = busyness(level.frame.crop(gradient), TUNING.neighbourhood * max(level.size))
        self.busy = level.frame.fill(busy**TUNING.levelling)
        lengths = (gradient.square().sum(1, keepdim=True) / self.busy + TINY).sqrt()
        typical = TUNING.mean_to_typical * ratio(total(lengths * inside), total(inside)).square()
        self.variance = light.noise.square()
        self.contrast = typical + TUNING.least_contrast + TUNING.noise_contrast * self.variance

        # Edges beyond the frame are guesses, and those just inside it leave streaks in the kernel.
        rim = min(int(TUNING.rim * max(level.size)), min(level.frame.shape) // TUNING.rims_a_side)
        self.edge_trust = _inset(level, rim)
        self.weights = _inset(level, 2 * rim) / self.busy.square()
        self.area = total(self.weights) / 2
        self.edge_area = total(self.edge_trust)
        self.roughness = self.area * laplacian_spectrum(lag_grid(level.size), start)
        self.lag_taper = _lag_taper(level)

        stages = torch.linspace(0, 1, TUNING.stages, dtype=start.dtype, device=start.device)
        fall = TUNING.last_threshold[self.coarse] / TUNING.first_threshold
        self.thresholds = (TUNING.first_threshold * fall**stages).view(-1, 1, 1, 1, 1)
        self.contrasts = {refining: self._contrast(refining) for refining in (False, True)}

    def rows(self, rows: Tensor) -> "L0Solver":
        """That of some starts. Its `level` serves for the geometry alone."""
        own = copy.copy(self)
        for name in _EACH_START:
            setattr(own, name, rows_of(getattr(self, name), rows))
        return own

    def _contrast(self, refining: bool) -> Tensor:
        depth = min(self.level.depth, TUNING.strict_levels)
        stricter = self.strictness * (TUNING.least_contrast * (TUNING.contrast_growth**depth - 1))
        contrast = self.contrast + stricter
        if not refining:
            return contrast
        return TUNING.refined_contrast * contrast + TUNING.refined_noise * self.variance

    def step(self, state: Alternation, progress: float, refining: bool = False) -> Alternation:
        """One alternation, at the share `progress` of the level's. Refining uses weaker priors."""
        fit, doubt, filled = self.equations(state, progress, refining)
        cost = shrinkage(doubt, state.kernel, self.allowed, self.strictness, self.level.depth)
        taps = fit.plus(0.0, -cost).solve(state.kernel, TUNING.kernel_steps)
        return Alternation(pruned(taps, state.kernel, refining), filled)

    def equations(
        self, state: Alternation, progress: float, refining: bool
    ) -> tuple[KernelFit, Doubt, Tensor]:
        """The image step, and what its edges say of the kernel; and the image filled in anew."""
        depth = min(self.level.depth, TUNING.strict_levels)
        remaining = (depth + 1 - progress) / (TUNING.strict_levels + 1)
        contrast, growth = self.contrasts[refining], (1 + self.strictness) ** remaining
        weight = (TUNING.noise_weight * self.variance).addcmul(
            growth, contrast, value=TUNING.weight
        )
        otf = transfer_function(state.kernel, self.level.grid)
        edges, filled = self.image_step(otf, state.filled, weight, contrast)
        return *self.fit_to(edges, filled, state.kernel, otf, refining), filled

    def misfit(self, state: Alternation) -> Tensor:
        """What the edges leave unexplained, at settings that are the same for every start."""
        otf = transfer_function(state.kernel, self.level.grid)
        edges, filled = self.image_step(
            otf, state.filled, TUNING.weight * self.contrast, self.contrast
        )
        residual = self._residual(fft(edges, self.level.grid), filled, otf)
        return ratio(total(self.weights * residual.square()), self.area)

    def image_step(
        self, otf: Tensor, filled: Tensor, weight: Tensor, contrast: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sharp image's edges, and the blurred image with its unknown parts predicted anew.

        A threshold on the gradients alternates with one Fourier solve, and falls each time.
        """
        level, image, thresholds = self.level, filled, self.thresholds * contrast
        response, target = power(otf), fft(filled, level.grid).mul_(otf.conj())
        # The reciprocal of each stage's coupling.
        slacks, busy, (floor, ceiling) = thresholds / weight, self.busy.detach(), self.bounds
        for threshold, slack in zip(thresholds.detach(), slacks, strict=True):
            edges = level.gradient(image.maximum(floor).clamp_max_(ceiling))
            down, across = edges.detach().unbind(2)
            strong = (down * down).addcmul_(across, across).gt_(threshold * busy)
            pull = fft(level.gradient.adjoint(edges.mul_(strong[:, None])), level.grid)
            system = torch.addcmul(level.laplacian, slack, response)
            spectrum = pull.addcmul_(target, slack).mul_(system.reciprocal_())
            image = ifft(spectrum, level.grid)
        predicted = ifft(spectrum * otf, level.grid, spent=True)
        filled = torch.lerp(predicted, self.observed, self.trust)
        if self.clipping:
            # Where the sensor saturated, any brighter prediction is right.
            filled = torch.addcmul(filled, self.saturated, (predicted - filled).relu())
        return edges[:, 0], filled

    def fit_to(
        self, edges: Tensor, filled: Tensor, kernel: Tensor, otf: Tensor, refining: bool
    ) -> tuple[KernelFit, Doubt]:
        """Weighted least squares with a ridge, and smoothing that follows the noise."""
        level = self.level
        edges = edges * self.edge_trust
        latent, weighted = fft(edges, level.grid), edges / self.busy
        auto = _both(power(fft(weighted, level.grid)))
        residual = self._residual(latent, filled, otf)
        # The exact gradient, with a curvature that is exact where the weights are smooth.
        pull = residual * self.weights
        cross = _both(fft(pull, level.grid).mul_(latent.conj())).addcmul_(auto, otf)
        balance = self._balance(auto)
        fit = KernelFit.of_spectra(auto * balance, cross * balance, level.grid, level.size)

        error = ratio(dot(pull, residual), self.edge_area * dot(weighted, weighted))
        slope, energy = fit.gram(kernel) - fit.target, fit.energy
        smoothing = TUNING.smoothing[not refining] * (self.variance + TUNING.least_noise**2)
        spectrum = fit.spectrum.addcmul(smoothing, self.roughness)
        fit = replace(fit, spectrum=spectrum, diagonal=TUNING.ridge[self.coarse] * energy)
        return fit, Doubt(slope, energy, (error + TINY**2).sqrt())

    def _residual(self, latent: Tensor, filled: Tensor, otf: Tensor) -> Tensor:
        predicted = ifft(latent * otf, self.level.grid, spent=True)
        return self.level.gradient(filled)[:, 0].sub_(predicted)

    def _balance(self, auto: Tensor) -> Tensor:
        """Less weight for the frequencies that the scene is richest in, as those of long lines."""
        if self.level.depth >= TUNING.balanced_levels:
            return auto.new_full((), 1 / (1 + TUNING.balance))
        lags = ifft(auto, self.level.grid) * self.lag_taper
        richness = ratio(fft(lags, self.level.grid).real.relu(), lags[..., :1, :1])
        return (richness + TUNING.balance).reciprocal()


def _both(pair: Tensor) -> Tensor:
    """The sum over the two directions, which is several times quicker than a reduction."""
    return pair[:, :1] + pair[:, 1:]


def _lag_taper(level: Level) -> Tensor:
    """On the grid, a triangle that falls from the origin to zero at a window's distance."""
    lags = (torch.arange(n, device=level.image.device).to(level.image) for n in level.grid)
    rows, columns = (
        (1 - lag.minimum(len(lag) - lag) / n).relu()
        for lag, n in zip(lags, level.size, strict=True)
    )
    return rows[:, None] * columns


def _inset(level: Level, rim: int) -> Tensor:
    inner = F.pad(torch.ones_like(level.image[:1]), (-rim,) * 4)
    return level.gradient_trust * level.frame.embed(F.pad(inner, (rim,) * 4))
