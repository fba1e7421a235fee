"""The logarithmic prior in its limit, by half-quadratic splitting: the fast route to a kernel."""

import copy
from dataclasses import replace
from typing import Self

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
from ...solvers.driver import State
from ..kernel_step import KernelFit, project
from ..pyramid import Level

_STAGES = 7


class HalfQuadratic:
    """One level of ‖k ∗ u − f‖² + weight × ‖∇u‖₀: Perrone and Favaro's energy as ε → 0 (eq. 14).

    Weights and thresholds are multiples of the level's `contrast`, its typical squared gradient, so
    a dim picture is treated as a bright one. No one setting suits every scene, so each image has a
    `caution` from 0 to 1. At 0 faint edges count, as texture needs. At 1 only strong ones do and
    the kernel is held sparse, as flat scenes need.

    `paper` is the white of a page, or infinity for other pictures. On a page the kernel would soak
    up the shapes of letters, so the image is held between black and white, and the kernel sparser.
    """

    def __init__(self, level: Level, noise: Tensor, caution: Tensor, paper: Tensor) -> None:
        self.paper, self.is_page = paper, paper.isfinite()
        self.ink = torch.zeros_like(paper).masked_fill(~self.is_page, -torch.inf)
        self.level, self.caution, self.variance = level, caution, noise.square()
        self.finest = level.depth == 0
        self.smoothing, self.refining = 8.0, False
        inside = level.gradient_trust.amin(1, keepdim=True)
        self.area = total(inside)
        # The tiny term keeps the gradient of the root finite.
        lengths = (level.observed_gradient.square().sum(1, keepdim=True) + 1e-12).sqrt()
        floor = 1e-3 * (1 + caution * (1.4**level.depth - 1)) + 5 * self.variance
        self.contrast = 2 * ratio(total(lengths * inside), self.area).square() + floor
        # Edges beyond the frame are guesses, and those just inside it leave streaks in the kernel.
        rim = min(int(0.26 * max(level.size)), min(level.frame.shape) // 12)
        self.edge_trust, self.data_trust = _inset(level, rim), _inset(level, 2 * rim)

    def refined(self) -> Self:
        """The same with weaker priors, which sharpen a kernel once it is nearly right."""
        other = copy.copy(self)
        other.contrast, other.smoothing, other.refining = 0.45 * self.contrast, 3.0, True
        return other

    def step(self, state: State, remaining: float) -> State:
        """One alternation, with the share `remaining` of the whole pyramid's still to come."""
        kernel, filled = state
        weight = 0.3 * (1 + self.caution) ** remaining * self.contrast + 2 * self.variance
        edges, filled = self.image_step(kernel, filled, weight)
        return self.kernel_step(edges, kernel), filled

    def image_step(self, kernel: Tensor, filled: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The sharp image's edges, and the blurred image with its unseen part predicted anew.

        A threshold on the gradients alternates with one Fourier solve, and falls each time.
        """
        level, image = self.level, filled
        transfer = transfer_function(kernel, level.grid)
        response, target = power(transfer), transfer.conj() * fft(filled, level.grid)
        fall = 1e-3 if self.finest else 2e-3
        for stage in range(_STAGES):
            threshold = self.contrast * (100 * fall ** (stage / (_STAGES - 1)))
            coupling, gradient = (
                weight / threshold,
                level.gradient(image.clamp(self.ink, self.paper)),
            )
            excess = squared_length(gradient.detach()).sub_(threshold.detach()[..., None])
            edges = gradient * excess.sign_().relu_()
            pull = fft(level.gradient.adjoint(edges).mul_(coupling), level.grid).add_(target)
            spectrum = pull.mul_(torch.addcmul(response, coupling, level.laplacian).reciprocal_())
            image = ifft(spectrum, level.grid)
        predicted = ifft(spectrum * transfer, level.grid)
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
        ridge = 0.02 if self.finest else 0.1
        sparsity = 0.01 if self.finest else self.caution * (0.012 if level.depth < 3 else 0.04)
        sparsity = sparsity + 0.05 * self.is_page.to(kernel)
        fit = replace(fit, spectrum=fit.spectrum + smoothing).plus(
            ridge * energy, -sparsity * energy / side
        )
        taps = fit.solve(kernel, 20)
        # Judged against the typical tap, and not the peak, faint trails survive.
        faint = 0.045 * total(kernel.square()).clamp_min(1 / side)
        if not self.refining:
            return project(taps, faint)
        # Fainter taps count too, but only along the path: elsewhere they are noise.
        path = dilated(F.avg_pool2d(F.pad(taps.detach(), (1,) * 4), 3, 1), 3) > faint
        return project(taps * path, 0.045 * total(kernel.square()).clamp_min(0.4 / side))

    def balance(self, auto: Tensor) -> Tensor:
        """Less weight for the frequencies that the scene is richest in, as those of long lines."""
        if self.level.depth > 1:
            # At coarse scales those frequencies are all there is to go by.
            return auto.new_full((), 0.25)
        grid, size = self.level.grid, self.level.size
        rows, columns = (
            1 - torch.arange(1 - n, n, device=auto.device).to(auto).abs() / n for n in size
        )
        lags = around_origin(ifft(auto, grid), [2 * n - 1 for n in size]) * rows[:, None] * columns
        return 1 / (ratio(transfer_function(lags, grid).real.relu(), peak(lags)) + 3)


def _inset(level: Level, rim: int) -> Tensor:
    inner = F.pad(torch.ones_like(level.image[:1]), (-rim,) * 4)
    return level.gradient_trust * level.frame.embed(F.pad(inner, (rim,) * 4))
