"""Alternation under the L0 prior, by half-quadratic splitting: the fast route to a kernel."""

import copy
from dataclasses import replace
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import dilated
from ...operators.differences import squared_length
from ...operators.fourier import (
    around_origin,
    fft,
    ifft,
    laplacian_spectrum,
    power,
    transfer_function,
)
from ...solvers.batch import peak, ratio, total
from ..kernel_step import KernelFit, project
from ..pyramid import Level
from .tuning import TUNING


class Alternation(NamedTuple):
    """The `kernel`, and the blurred image `filled` out to the grid by its own prediction."""

    kernel: Tensor
    filled: Tensor


class L0Solver:
    """One level of ‖k ∗ u − f‖² + weight × ‖∇u‖₀: Perrone and Favaro's energy as ε → 0 (eq. 14).

    Weights and thresholds are multiples of the level's `contrast`, its typical squared gradient, so
    a dim picture is treated as a bright one. No one setting suits every scene, so each image has a
    `strictness` from 0 to 1. At 0 faint edges count, as texture needs. At 1 only strong ones do and
    the kernel is held sparse, as flat scenes need.

    `paper` is the white of a page, or infinity for other pictures. On a page the kernel would soak
    up the shapes of letters, so the image is held between black and white, and the kernel sparser.
    """

    def __init__(self, level: Level, noise: Tensor, strictness: Tensor, paper: Tensor) -> None:
        self.paper, self.is_page = paper, paper.isfinite()
        self.ink = torch.zeros_like(paper).masked_fill(~self.is_page, -torch.inf)
        self.level, self.strictness, self.variance = level, strictness, noise.square()
        self.finest = level.depth == 0
        self.smoothing, self.refining = TUNING.smoothing[0], False
        inside = level.gradient_trust.amin(1, keepdim=True)
        self.area = total(inside)
        # The tiny term keeps the gradient of the root finite.
        lengths = (level.observed_gradient.square().sum(1, keepdim=True) + 1e-12).sqrt()
        floor = TUNING.least_contrast * (1 + strictness * (TUNING.contrast_growth**level.depth - 1))
        floor = floor + TUNING.noise_contrast * self.variance
        self.contrast = 2 * ratio(total(lengths * inside), self.area).square() + floor
        # Edges beyond the frame are guesses, and those just inside it leave streaks in the kernel.
        rim = min(int(TUNING.rim * max(level.size)), min(level.frame.shape) // TUNING.rims_a_side)
        self.edge_trust, self.data_trust = _inset(level, rim), _inset(level, 2 * rim)

    def refined(self) -> Self:
        """The same with weaker priors, which sharpen a kernel once it is nearly right."""
        other = copy.copy(self)
        other.contrast = TUNING.refined_contrast * self.contrast
        other.smoothing, other.refining = TUNING.smoothing[1], True
        return other

    def step(self, state: Alternation, remaining: float) -> Alternation:
        """One alternation, with the share `remaining` of the whole pyramid's still to come."""
        kernel, filled = state
        weight = TUNING.weight * (1 + self.strictness) ** remaining * self.contrast
        weight = weight + TUNING.noise_weight * self.variance
        edges, filled = self.image_step(kernel, filled, weight)
        return Alternation(self.kernel_step(edges, kernel), filled)

    def image_step(self, kernel: Tensor, filled: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The sharp image's edges, and the blurred image with its unseen part predicted anew.

        A threshold on the gradients alternates with one Fourier solve, and falls each time.
        """
        level, image = self.level, filled
        otf = transfer_function(kernel, level.grid)
        response, target = power(otf), otf.conj() * fft(filled, level.grid)
        fall = TUNING.threshold_fall[not self.finest]
        for stage in range(TUNING.stages):
            threshold = self.contrast * (
                TUNING.first_threshold * fall ** (stage / (TUNING.stages - 1))
            )
            coupling, gradient = (
                weight / threshold,
                level.gradient(image.clamp(self.ink, self.paper)),
            )
            excess = squared_length(gradient.detach()).sub_(threshold.detach()[..., None])
            edges = gradient * excess.sign_().relu_()
            pull = fft(level.gradient.adjoint(edges).mul_(coupling), level.grid).add_(target)
            spectrum = pull.mul_(torch.addcmul(response, coupling, level.laplacian).reciprocal_())
            image = ifft(spectrum, level.grid)
        predicted = ifft(spectrum * otf, level.grid)
        return edges[:, 0], torch.lerp(predicted, level.observed, level.trust)

    def kernel_step(self, edges: Tensor, kernel: Tensor) -> Tensor:
        """Least squares with a ridge, an L1 norm, and as much smoothing as the noise calls for."""
        level, side = self.level, max(self.level.size)
        fit = KernelFit.between(
            edges * self.edge_trust, level.observed_gradient, self.data_trust, kernel, self.balance
        )
        energy, smoothing = (
            fit.energy,
            self.smoothing * self.variance * self.area * laplacian_spectrum(fit.grid, kernel),
        )
        ridge = TUNING.ridge[not self.finest]
        sparse = TUNING.sparsity[1 if level.depth < TUNING.coarse_depth else 2]
        sparsity = TUNING.sparsity[0] if self.finest else self.strictness * sparse
        sparsity = sparsity + TUNING.page_sparsity * self.is_page.to(kernel)
        fit = replace(fit, spectrum=fit.spectrum + smoothing).plus(
            ridge * energy, -sparsity * energy / side
        )
        taps = fit.solve(kernel, TUNING.kernel_steps)
        # Judged against the typical tap, and not the peak, faint trails survive.
        faint = TUNING.faint_tap * total(kernel.square()).clamp_min(1 / side)
        if not self.refining:
            return project(taps, faint)
        # Fainter taps count too, but only along the path: elsewhere they are noise.
        path = dilated(F.avg_pool2d(F.pad(taps.detach(), (1,) * 4), 3, 1), 3) > faint
        return project(
            taps * path,
            TUNING.faint_tap * total(kernel.square()).clamp_min(TUNING.refined_tap / side),
        )

    def balance(self, auto: Tensor) -> Tensor:
        """Less weight for the frequencies that the scene is richest in, as those of long lines."""
        if self.level.depth > 1:
            # At coarse scales those frequencies are all there is to go by.
            return auto.new_full((), 1 / (1 + TUNING.balance))
        grid, size = self.level.grid, self.level.size
        rows, columns = (
            1 - torch.arange(1 - n, n, device=auto.device).to(auto).abs() / n for n in size
        )
        lags = around_origin(ifft(auto, grid), [2 * n - 1 for n in size]) * rows[:, None] * columns
        return 1 / (ratio(transfer_function(lags, grid).real.relu(), peak(lags)) + TUNING.balance)


def _inset(level: Level, rim: int) -> Tensor:
    inner = F.pad(torch.ones_like(level.image[:1]), (-rim,) * 4)
    return level.gradient_trust * level.frame.embed(F.pad(inner, (rim,) * 4))
