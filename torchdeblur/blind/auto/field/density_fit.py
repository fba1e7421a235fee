"""The kernel step for a density of poses: the patches' equations, pooled and solved."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....camera.spectrum import TINY
from ....operators.fourier import around_origin, ifft
from ....solvers.batch import peak, ratio
from ....solvers.fista import nonnegative_least_squares
from ...kernel_step import KernelFit
from ..tuning import TUNING
from .poses import Poses, turned


class DensityFit(NamedTuple):
    """Least squares in a density: their `descent` at the present one, and their Gram matrix.

    An entry of that matrix depends only on the offset between two poses. So it is a `correlation`,
    with the offset in planes from zero up, and the other two wrapped round.
    """

    correlation: Tensor
    descent: Tensor

    @classmethod
    def pooled(cls, fit: KernelFit, poses: Poses, places: Tensor) -> "DensityFit":
        """The sum of the fits of the kernels at `places`."""
        descent = fit.target - fit.gram(poses.kernels(places).flatten(0, 1)[:, None])
        spectra = (fit.spectrum.relu() + fit.diagonal).unflatten(0, places.shape[:2])
        lags = torch.arange(poses.density.shape[1], device=places.device) * poses.step[:, 0, 0]
        shifts = 2j * math.pi * turned(places)[:, :, None] * lags[:, None, :, None]
        rows = torch.fft.fftfreq(fit.grid[0], device=places.device, dtype=places.dtype)
        columns = torch.fft.rfftfreq(fit.grid[1], device=places.device, dtype=places.dtype)
        down, across = (shifts[..., :1] * rows).exp(), (shifts[..., 1:] * columns).exp()
        # The highest frequency is its own opposite, so in a real image's spectrum it has no phase.
        down, across = (
            torch.complex(x.real, x.imag * (frequencies.abs() < 0.4999))
            for x, frequencies in ((down, rows), (across, columns))
        )
        lagged = (spectra * down[..., None] * across[..., None, :]).sum(1)
        return cls(ifft(lagged, fit.grid), poses.back_projected(descent, places))

    def plus(self, other: "DensityFit") -> "DensityFit":
        return DensityFit(self.correlation + other.correlation, self.descent + other.descent)

    def solve(self, density: Tensor, cost: Tensor) -> Tensor:
        """The best non-negative density under an L1 `cost`, not yet normalised.

        A path is thin, so only the present poses and those that pull hardest take part.
        """
        descent, side = self.descent - cost, density.shape[2]
        with torch.no_grad():
            pull = ratio(descent, peak(descent.abs()))
            scores = (density / peak(density)).sqrt() + TUNING.newcomers * pull
        chosen = scores.flatten(1).topk(min(TUNING.poses * side, density[0].numel())).indices
        start, descent = (x.flatten(1).gather(1, chosen)[:, None] for x in (density, descent))
        gram = self._between(chosen, side)
        # Any positive scale gives a diagonal bound. This one is tight where the mass is.
        scale = start + TUNING.newcomers_pace * peak(start)
        bound = (scale @ gram.abs() + TINY) / scale
        taps = nonnegative_least_squares(
            gram, descent + start @ gram, bound, start, TUNING.density_steps
        )
        return torch.zeros_like(density).flatten(1).scatter(1, chosen, taps[:, 0]).view_as(density)

    def _between(self, chosen: Tensor, side: int) -> Tensor:
        size = 2 * side - 1
        half = around_origin(self.correlation, (size, size)).flatten(1)
        codes = (chosen // side**2 * size + chosen // side % side) * size + chosen % side
        # A correlation is even, so the distance from the zero offset finds each entry.
        offsets = (codes[:, :, None] - codes[:, None]).abs() + size**2 // 2
        return half.gather(1, offsets.flatten(1)).view(offsets.shape)
