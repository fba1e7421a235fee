"""The data step under a general operator A, by conjugate gradients in place of one division.

The network knows blurs that keep a smooth image as it is. So AᵀA is divided by the weight d that
the data give each pixel, and the network is told of noise that is 1 / √d times as large. A
trust of √d tells it that samples are missing.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...operators.differences import Gradient
from ...operators.fourier import laplacian_spectrum
from ...operators.general import General
from ..problem import Problem
from .data_step import BRIGHTEST, DIM, LEAST_NOISE, TOE, Corrections, compressed, expanded

_STEPS = 6


class OperatorStep:
    """As `DataStep`, with all planes at the size of the operator's input."""

    def __init__(self, problem: Problem, blur: General) -> None:
        self.blur, self.camera, self.mask = blur, problem.camera, problem.mask
        self.curve = replace(problem.curve(self.camera.gamma), toe=TOE)
        # Frames lower the noise in full. Missing samples raise it less, since others lie near.
        variance = problem.measured.band_noise.square() / blur.density.maximum(blur.density.sqrt())
        self.noise = (variance + LEAST_NOISE**2).sqrt()
        self.light, self.slope = (
            self.curve.light(problem.observed),
            self.curve.slope(problem.observed, TOE),
        )
        clipped = problem.masked(problem.saturated())
        self.least = torch.full_like(clipped, -torch.inf).masked_fill(clipped > 0, 0)
        self.span, self.lit = problem.measured.highest - problem.measured.lowest, False
        self.picture = compressed(blur.start(problem.observed))
        self.trust = blur.density.clamp_max(1).sqrt().expand_as(self.picture[:, :1])
        self.clipped = self.lamps = self._traced(clipped).clamp(0, 1)
        self.floor = self.picture.amin((1, 2, 3), True).clamp_max(0) - 0.15
        self.gradient = Gradient(periodic=blur.is_circulant)
        self.laplacian = laplacian_spectrum(blur.normal.grid, self.noise)

    def __call__(self, estimate: Tensor, settings: Tensor) -> Corrections:
        blur, (*couplings, limit) = self.blur, settings.split(2, 1)
        predicted = blur(self.curve.light(expanded(estimate)))
        residual = (self.light - predicted).maximum(self.least)
        residual = residual if self.mask is None else residual * self.mask
        pull = blur.adjoint(
            residual * (residual.square() / limit.square() + self.slope.square()).rsqrt()
        )

        def correction(mu: Tensor) -> Tensor:
            flat, rough = (blur.density * mu).split(1, 1)

            def coupled(x: Tensor) -> Tensor:
                return flat * x + rough * self.gradient.adjoint(self.gradient(x))

            return blur.solved(
                pull, coupled, flat + rough * self.laplacian, None, self.mask, _STEPS
            )

        ratio = residual / (predicted.abs() + residual.abs() + DIM * self.slope)
        unexplained = blur.start(residual / self.slope).mean(1, keepdim=True)
        bold, cautious = map(correction, couplings)
        return Corrections(bold, cautious, unexplained, self._traced(ratio))

    def limited(self, estimate: Tensor) -> Tensor:
        return estimate.clamp(self.floor, 1 + BRIGHTEST / self.camera.gamma)

    def aligned(self, x: Tensor) -> Tensor:
        return x

    def _traced(self, plane: Tensor) -> Tensor:
        return self.blur.adjoint(plane).mean(1, keepdim=True) / self.blur.density
