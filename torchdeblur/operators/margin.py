"""The strips of an FFT's grid that lie beyond the frame, where nothing was observed.

Along a strip a convolution S is still one, so each frequency along it is a small Toeplitz system
across it (Reeves, 2005).
"""

from typing import TypeVar

import torch
from torch import Tensor

from .fourier import as_complex, ifft
from .frame import Frame

_RIDGE = 1e-5
"""Keeps the systems positive definite in single precision."""


class Strip:
    """The `lines` along an `axis`, with the systems of the convolution whose response is given.

    With the reversal J and Q = (I + iJ) / √2, a Hermitian Toeplitz T becomes the real QᴴTQ, which
    is Re T − Im T J. Every device can factor that, and in less time.
    """

    def __init__(self, response: Tensor, axis: int, first: int, width: int) -> None:
        places, length = torch.arange(2 * width - 1, device=response.device), response.shape[axis]
        self.axis, self.lines = axis, (first + places[:width]) % length
        lags = response.movedim(axis, 2)[:, :, (places + 1 - width) % length]
        real, imaginary = torch.view_as_real(torch.fft.rfft(lags)).transpose(2, 3).unbind(4)
        sums = places[:width, None] + places[:width]
        real = real + _RIDGE * (places == width - 1).to(real)
        self.systems = self._factored(real[..., sums.flip(1)] - imaginary[..., sums])

    def _factored(self, systems: Tensor) -> Tensor:
        raise NotImplementedError

    def of(self, x: Tensor) -> Tensor:
        """Its part of the grid, `(B, C, lines, length)`."""
        return x.index_select(self.axis, self.lines).movedim(self.axis, 2)

    def added(self, x: Tensor, values: Tensor) -> Tensor:
        """In place."""
        return x.index_add_(self.axis, self.lines, values.movedim(2, self.axis))


class FactoredStrip(Strip):
    """With Cholesky's factors, which solve its systems exactly."""

    def _factored(self, systems: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(systems).L

    def solved(self, values: Tensor) -> Tensor:
        """Those on the strip that S takes to these."""
        real, imaginary = torch.view_as_real(torch.fft.rfft(values)).unbind(4)
        sides = torch.stack([real + imaginary.flip(2), imaginary - real.flip(2)], 2)
        # Channels that share a kernel share its systems, which then have them as columns.
        sides = sides.unflatten(1, (self.systems.shape[1], -1)).flatten(2, 3).transpose(2, 4)
        # On a GPU, `cholesky_solve` waits for the device.
        sides = torch.linalg.solve_triangular(self.systems, sides, upper=False)
        sides = torch.linalg.solve_triangular(self.systems.mH, sides, upper=True)
        real, imaginary = sides.transpose(2, 4).unflatten(2, (-1, 2)).flatten(1, 2).unbind(2)
        spectrum = torch.stack([real - imaginary.flip(2), imaginary + real.flip(2)], 4) / 2
        return torch.fft.irfft(torch.view_as_complex(spectrum), values.shape[3])


StripT = TypeVar("StripT", bound=Strip)


def strips_of(frame: Frame, spectrum: Tensor, kind: type[StripT]) -> list[StripT]:
    """Those of a frame of two axes, for an S with this real, positive half spectrum."""
    response = ifft(as_complex(spectrum), frame.grid)
    axes = zip((2, 3), frame.before, frame.shape, frame.grid, strict=True)
    return [kind(response, axis, first + n, grid - n) for axis, first, n, grid in axes if grid > n]
