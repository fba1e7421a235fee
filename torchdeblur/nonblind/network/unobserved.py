"""Residuals for the pixels that were not observed, with which a Wiener filter does not ring.

The best values make rᵀ S r least, where S is the share of each frequency that the filter leaves
unexplained. Descent finds them soon in small holes, but needs hundreds of steps beyond the frame.
There, along a strip of the margin, S is still a convolution, so each frequency along the strip is
a small Toeplitz system across it (Reeves, 2005).
"""

import torch
from torch import Tensor

from ...operators.blur import Blur
from ...operators.field import as_channels
from ...operators.fourier import filtered, ifft, laplacian_spectrum, transfer_function
from ...operators.space_variant import FieldBlur
from ...operators.spectrum import autocorrelation

_COUPLING = 0.004, 0.0015
"""The two parts of a typical μ at a noise of 0.01. One for all steps saves their factorisations."""
_DESCENTS = 3
_RIDGE = 1e-5
"""Keeps the systems positive definite in single precision."""


class Completion:
    """Takes a residual from the observed pixels to the whole grid."""

    def __init__(self, blur: Blur | FieldBlur, mask: Tensor | None, noise: Tensor) -> None:
        self.frame = frame = blur.frame
        power = blur.power() if isinstance(blur, Blur) else _mean_power(blur)
        coupling = _COUPLING[0] + _COUPLING[1] * laplacian_spectrum(frame.grid, power)
        coupling = coupling * (noise / 0.01)
        self.left = coupling / (power + coupling)
        self.holes = None if mask is None else frame.embed(1 - mask)
        self.strips: list[tuple[int, Tensor, Tensor]] = []
        response = ifft(self.left + 0j, frame.grid)
        for axis, first, n, grid in zip((2, 3), frame.before, frame.shape, frame.grid, strict=True):
            if grid > n:
                lines = torch.arange(first + n, first + grid, device=noise.device) % grid
                self.strips.append((axis, lines, _factor(response.movedim(axis, 3), grid - n)))

    def __call__(self, residual: Tensor) -> Tensor:
        residual = ahead = self.frame.embed(residual)
        if self.holes is not None:
            for step in range(_DESCENTS):
                new = ahead - self.holes * self._slope(ahead)
                residual, ahead = new, torch.lerp(residual, new, 1 + (step + 1) / (step + 3))
        for axis, lines, factor in self.strips:
            slope = self._slope(residual).index_select(axis, lines).movedim(axis, 3)
            residual = residual.index_add(axis, lines, -_solved(factor, slope).movedim(3, axis))
        return residual

    def _slope(self, residual: Tensor) -> Tensor:
        return filtered(residual, self.left, self.frame.grid)


def _mean_power(blur: FieldBlur) -> Tensor:
    """One filter for the whole field serves as well as each patch's own, and is far quicker."""
    cells = as_channels(blur.field)
    lags = autocorrelation(cells, cells.shape[2:]) / cells.shape[1]
    return transfer_function(lags, blur.frame.grid).real.relu()


def _factor(response: Tensor, width: int) -> Tensor:
    """Cholesky factors `(B, C, frequencies, width, width)`, for a strip that runs downwards.

    With the reversal J and Q = (I + iJ) / √2, a Hermitian Toeplitz T becomes the real QᴴTQ, which
    is Re T − Im T J. Every device can factor that, and in less time.
    """
    lags = torch.arange(1 - width, width, device=response.device) % response.shape[3]
    diagonals = torch.fft.rfft(response[..., lags], dim=2) + _RIDGE * (lags == 0).to(response)
    hankel = diagonals.unfold(3, width, 1)
    return torch.linalg.cholesky_ex(hankel.real.flip(4) - hankel.imag).L


def _solved(factor: Tensor, strip: Tensor) -> Tensor:
    spectrum = torch.fft.rfft(strip, dim=2)
    sides = torch.view_as_real(spectrum.add(spectrum.flip(3), alpha=-1j))
    if factor.shape[1] == 1:
        # Channels that share a kernel share its systems.
        columns = torch.cholesky_solve(sides.movedim(1, 3).flatten(3)[:, None], factor)
        sides = columns[:, 0].unflatten(3, (-1, 2)).movedim(3, 1)
    else:
        sides = torch.cholesky_solve(sides, factor)
    spectrum = torch.complex(*sides.unbind(4))
    return torch.fft.irfft(spectrum.add(spectrum.flip(3), alpha=1j), strip.shape[2], dim=2) / 2
