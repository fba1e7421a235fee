"""How strongly an image's power spectrum bears out a kernel.

Alternation can fit a kernel to a latent image that it invented. This test has no latent image: it
is the marginal likelihood under a Gaussian prior, which is high only if the blurred image lacks
the frequencies that the kernel removes.
"""

import math

import torch
from torch import Tensor

from ...camera.patches import noise_spectrum
from ...operators.differences import Gradient
from ...operators.fourier import (
    around_origin,
    fast_size,
    fft,
    ifft,
    laplacian_spectrum,
    power,
    transfer_function,
)
from ...solvers.batch import mean, total
from .light import TINY, Light, busyness
from .tuning import TUNING


class Evidence:
    """The spectrum of a picture's gradients, levelled so that all its parts have a say."""

    def __init__(self, light: Light) -> None:
        self.noise, self.grain = light.noise.detach(), light.grain
        gradient = Gradient()(light.image.detach())[:, 0]
        rows, columns = (_taper(n, gradient) for n in gradient.shape[2:])
        weights = busyness(gradient, TUNING.evidence_neighbourhood).rsqrt() * light.mask
        weights = weights * rows[:, None] * columns
        grid = [fast_size(n) for n in gradient.shape[2:]]
        spectrum = power(fft(gradient * weights, grid)).sum(1, keepdim=True)
        self.correlation = ifft(spectrum / (total(weights.square()) + TINY), grid)

    def __call__(self, kernels: Tensor) -> Tensor:
        """For kernels `(B, R, h, w)`, the log-likelihood over no blur's for each frequency, `(B, R)`.

        The scene's own power is fitted freely in each of a few directions and bands, so a kernel
        earns little for merely smoothing, or for echoing the lie of the scene.
        """
        side = fast_size(TUNING.evidence_windows * max(kernels.shape[2:]))
        grid = [
            max(min(side, n), fast_size(k))
            for n, k in zip(self.correlation.shape[2:], kernels.shape[2:], strict=True)
        ]
        down = torch.fft.fftfreq(grid[0], device=kernels.device, dtype=kernels.dtype)[:, None]
        across = torch.fft.rfftfreq(grid[1], device=kernels.device, dtype=kernels.dtype)
        noise = noise_spectrum(self.noise, self.grain, down.hypot(across))
        floor = noise * laplacian_spectrum(grid, kernels) + TINY
        observed = self._spectrum(grid)
        observed = observed.maximum(0.3 * floor + 1e-3 * mean(observed)).flatten(2)
        floor, cells = floor.flatten(2), _cells(down, across)

        def by_cell(x: Tensor) -> Tensor:
            return (x @ cells) @ cells.mT

        response = power(transfer_function(kernels, grid)).flatten(2)
        response = response + TUNING.leakage * kernels.square().sum((2, 3))[..., None]
        response = torch.cat([torch.ones_like(response[:, :1]), response], 1)
        signal = response * by_cell(observed) / by_cell(response) + 1e-3 * floor
        for _ in range(3):
            inverse = (signal + floor).reciprocal()
            share = signal * inverse
            signal = signal * (by_cell(share * observed * inverse) + 1e-6) / by_cell(share)
        surprise = ((signal + floor).log() + observed / (signal + floor)).mean(2)
        return surprise[:, :1] - surprise[:, 1:]

    def _spectrum(self, grid: list[int]) -> Tensor:
        """Smoothed to a small grid, by tapering the correlation."""
        size = [min(pair) for pair in zip(grid, self.correlation.shape[2:], strict=True)]
        rows, columns = (
            (torch.arange(n, device=self.noise.device).to(self.noise) * (math.pi / n)).sin()
            for n in size
        )
        lags = around_origin(self.correlation, size) * rows[:, None] * columns
        return transfer_function(lags, grid).real


def _taper(length: int, like: Tensor) -> Tensor:
    position = torch.linspace(0, 1, length + 2, dtype=like.dtype, device=like.device)[1:-1]
    return ((5 * torch.minimum(position, 1 - position)).clamp_max(1) * (math.pi / 2)).sin().square()


def _cells(down: Tensor, across: Tensor) -> Tensor:
    """The matrix that says in which direction and band each frequency lies."""
    sector = (down.atan2(across) * (TUNING.sectors / math.pi)).round() % TUNING.sectors
    band = (down.hypot(across) * 10).floor().clamp_max(TUNING.bands - 1)
    numbers = torch.arange(TUNING.sectors * TUNING.bands, device=down.device)
    return ((band * TUNING.sectors + sector).reshape(-1, 1) == numbers).to(down.dtype)
