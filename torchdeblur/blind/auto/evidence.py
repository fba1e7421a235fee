"""How strongly an image's power spectrum bears out a kernel.

Alternation can fit a kernel to a latent image that it invented. This test has no latent image: it
is the marginal likelihood under a Gaussian prior, which is high only if the blurred image lacks
the frequencies that the kernel removes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.patches import noise_spectrum
from ...camera.spectrum import TINY, gradient_spectrum, polar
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
from ...solvers.batch import mean
from ..pyramid import shrunk
from .light import Light
from .tuning import TUNING


class _Band(NamedTuple):
    """The frequencies of a half spectrum that are `chosen`, and what is known at each.

    Attributes:
        counted: Its weight in the mean.
        observed: The picture's power.
        floor: The noise's.
        cells: Its share in each of the knots by which the scene's power is fitted.
    """

    chosen: Tensor
    counted: Tensor
    observed: Tensor
    floor: Tensor
    cells: Tensor


class Evidence:
    """The spectrum of a picture's gradients, levelled so that all its parts have a say."""

    def __init__(self, light: Light) -> None:
        self.noise, self.grain = light.noise.detach(), light.grain
        gradient = Gradient()(light.image.detach())[:, 0]
        self.correlation = ifft(*gradient_spectrum(gradient, light.mask))
        self.bands: dict[tuple[int, ...], _Band] = {}

    def __call__(self, kernels: Tensor) -> Tensor:
        """For kernels `(B, R, h, w)`, the log-likelihood a frequency over no blur's, `(B, R)`.

        The scene's own power is fitted freely in each of a few directions and bands, so a kernel
        earns little for merely smoothing, or for echoing the lie of the scene. Where the blur
        varies, each is given as samples of it, `(B, R, S, h, w)`.
        """
        kernels = kernels if kernels.ndim == 5 else kernels[:, :, None]
        side = fast_size(TUNING.evidence_windows * max(kernels.shape[3:]))
        grid = tuple(
            max(min(side, n), fast_size(k))
            for n, k in zip(self.correlation.shape[2:], kernels.shape[3:], strict=True)
        )
        if grid not in self.bands:
            self.bands[grid] = self._band(grid)
        chosen, counted, observed, floor, cells = self.bands[grid]
        tiny = cells.new_full(cells.shape[1:], TINY)

        def refitted(signal: Tensor, wanted: Tensor, given: Tensor) -> Tensor:
            more, less = (F.linear(x, cells.mT, tiny) for x in (wanted, given))
            return signal * ((more / less).log() @ cells.mT).exp_()

        response = power(fft(kernels, grid)).flatten(3)
        response = response.gather(3, chosen.expand(*response.shape[:3], -1)).mean(2)
        response = response + TUNING.leakage * kernels.square().sum((3, 4)).mean(2, keepdim=True)
        response = F.pad(response, (0, 0, 1, 0), value=1.0)
        signal = refitted(response, observed, response)
        for _ in range(4):
            expected = signal + floor
            share = (signal / expected).add_(1e-3)
            signal = refitted(signal, (share * observed).div_(expected), share)
        expected = signal + floor
        surprise = expected.log().addcdiv(observed, expected) @ counted
        return surprise[:, :1] - surprise[:, 1:]

    def _band(self, grid: Sequence[int]) -> _Band:
        radius, sector = polar(grid, TUNING.sectors, self.noise)
        noise = noise_spectrum(self.noise, self.grain, radius)
        floor = noise * laplacian_spectrum(grid, self.noise) + TINY
        observed = self._spectrum(grid)
        observed = observed.maximum(0.3 * floor + 1e-3 * mean(observed))
        # At least as many as lie in the half disk, counted without reading a value.
        most = int(math.pi / 2 * TUNING.highest_frequency**2 * math.prod(grid)) + max(grid)
        chosen = radius.flatten().argsort(stable=True)[:most].sort().values
        radius, sector, observed, floor = (
            x.flatten(-2).index_select(-1, chosen) for x in (radius, sector, observed, floor)
        )
        counted = (radius < TUNING.highest_frequency).to(radius.dtype)
        cells = _cells(radius, sector) * counted[:, None]
        return _Band(chosen, counted / counted.sum(), observed, floor, cells)

    def _spectrum(self, grid: Sequence[int]) -> Tensor:
        """Smoothed to a small grid, by tapering the correlation."""
        size = [min(pair) for pair in zip(grid, self.correlation.shape[2:], strict=True)]
        rows, columns = (
            (torch.arange(n, device=self.noise.device).to(self.noise) * (math.pi / n)).sin()
            for n in size
        )
        lags = around_origin(self.correlation, size) * rows[:, None] * columns
        return transfer_function(lags, grid).real


def at_smaller_scales(light: Light, kernels: Tensor) -> Tensor:
    """The evidence `(B, R, 2)` on copies of half and a quarter the size.

    Noise, or a blur that varies across the frame, may leave a kernel's mark only there.
    """
    scores = []
    for depth, factor in (2, 2), (4, 4):
        side = kernels.shape[2] // factor + 2 | 1
        small = shrunk(kernels.flatten(0, 1)[:, None], side, factor)
        scores.append(Evidence(light.reduced(depth))(small.view(*kernels.shape[:2], side, side)))
    return torch.stack(scores, 2)


def _cells(radius: Tensor, sector: Tensor) -> Tensor:
    """The matrix that shares each frequency between the two nearest knots of its direction."""
    last = math.ceil(TUNING.highest_frequency / TUNING.band_width)
    knots, sectors = (torch.arange(n, device=radius.device) for n in (last + 1, TUNING.sectors))
    hats = (
        1 - ((radius / TUNING.band_width).clamp_max(last).reshape(-1, 1, 1) - knots).abs()
    ).relu()
    return (hats * (sector.reshape(-1, 1, 1) == sectors[:, None])).flatten(1)
