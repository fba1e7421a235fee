"""The kernel step: the kernel that best explains the blurred image, given a sharp one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..core.kernels import resized_window
from ..core.pixels import sized
from ..operators.fourier import (
    around_origin,
    fast_size,
    fft,
    filtered,
    ifft,
    power,
    transfer_function,
)
from ..operators.spectrum import toeplitz
from ..solvers.batch import epsilon, negligible, peak, total
from ..solvers.fista import nonnegative_descent, nonnegative_least_squares

_DENSE_TAPS = 300
"""For a kernel with up to this many taps, a product with G as a matrix beats an FFT pair."""


@dataclass(frozen=True)
class KernelFit:
    """The quadratic ½ kᵀ G k − bᵀ k in a batch of kernels `(B, 1, h, w)`.

    G is a convolution with the sharp image's autocorrelation, plus a diagonal. Only lags within
    the kernel's window matter, so G costs one small FFT pair whatever the image's size.
    """

    spectrum: Tensor
    grid: tuple[int, ...]
    target: Tensor
    diagonal: Tensor

    @classmethod
    def between(
        cls,
        sharp: Tensor,
        blurred: Tensor,
        trust: Tensor,
        kernel: Tensor,
    ) -> Self:
        """The fit of k ∗ sharp to `blurred` on a periodic grid, summed over the channels.

        Where `trust` is zero the present kernel's prediction stands in for the data. That
        majorises the masked error, and has the same fixed point.
        """
        grid = sharp.shape[-2:]
        latent = fft(sharp, grid)
        predicted = ifft(latent * transfer_function(kernel, grid), grid)
        observed = fft(torch.lerp(predicted, blurred, trust), grid)
        auto, cross = (x.sum(1, keepdim=True) for x in (power(latent), latent.conj() * observed))
        return cls.of_spectra(auto, cross, grid, kernel.shape[-2:])

    @classmethod
    def of_spectra(
        cls, auto: Tensor, cross: Tensor, grid: Sequence[int], size: Sequence[int]
    ) -> Self:
        """From the spectra `auto` = |X|² and `cross` = X̄ Y, each summed over the channels."""
        target = around_origin(ifft(cross, grid), size)
        return cls(gram_spectrum(auto, grid, size), lag_grid(size), target, target.new_zeros(()))

    @property
    def energy(self) -> Tensor:
        """The sharp image's sum of squares, which is G's diagonal before any ridge."""
        # In the whole spectrum all columns stand twice, but the first and the last.
        ends = self.spectrum[..., :: self.grid[1] // 2]
        return (2 * total(self.spectrum) - total(ends)) / math.prod(self.grid)

    @property
    def curvature(self) -> Tensor:
        """G's diagonal."""
        return self.energy + self.diagonal

    @property
    def bound(self) -> Tensor:
        """A diagonal that is at least G."""
        return peak(self.spectrum) + self.diagonal + epsilon(self.target) ** 2

    def plus(self, diagonal: Tensor | float, target: Tensor | float = 0.0) -> Self:
        """The same with ½ kᵀ diag(diagonal) k − targetᵀ k added."""
        return replace(self, diagonal=self.diagonal + diagonal, target=self.target + target)

    def gram(self, kernel: Tensor) -> Tensor:
        height, width = kernel.shape[-2:]
        product = filtered(kernel, self.spectrum, self.grid)[..., :height, :width]
        return torch.addcmul(product, self.diagonal, kernel)

    def solve(self, start: Tensor, iterations: int) -> Tensor:
        """The best non-negative kernel, not yet normalised."""
        height, width = start.shape[2:]
        if height * width <= _DENSE_TAPS:
            target, bound, first = (x.flatten(2) for x in (self.target, self.bound, start))
            taps = nonnegative_least_squares(self._matrix(), target, bound, first, iterations)
            return taps.view_as(start)
        length = self.bound.reciprocal()
        # On the whole grid, where the taps beyond the window never move.
        parts = length * self.target, 1 - length * self.diagonal, -length, start
        pull, kept, back, first = (sized(x, self.grid) for x in torch.broadcast_tensors(*parts))
        spectrum = self.spectrum + 0j

        def descend(x: Tensor) -> Tensor:
            return torch.addcmul(pull, kept, x).addcmul_(back, filtered(x, spectrum, self.grid))

        return nonnegative_descent(descend, first, iterations)[..., :height, :width]

    def _matrix(self) -> Tensor:
        height, width = self.target.shape[-2:]
        lags = around_origin(ifft(self.spectrum, self.grid), (2 * height - 1, 2 * width - 1))
        matrix = toeplitz(lags)
        matrix.diagonal(0, 1, 2).add_(self.diagonal.expand_as(self.target).flatten(1))
        return matrix


def gram_spectrum(auto: Tensor, grid: Sequence[int], size: Sequence[int]) -> Tensor:
    """G's spectrum on the `lag_grid`, from the sharp image's power on its own `grid`."""
    correlation = around_origin(ifft(auto, grid), [2 * k - 1 for k in size])
    return transfer_function(correlation, lag_grid(size)).real


def lag_grid(size: Sequence[int]) -> tuple[int, ...]:
    """The smallest fast grid on which no two lags within a window of this `size` meet."""
    return tuple(fast_size(2 * k - 1) for k in size)


def point_kernel(like: Tensor, size: tuple[int, ...]) -> Tensor:
    """No blur, once for each image of the batch `like`."""
    kernel = like.new_zeros(like.shape[0], 1, *size)
    kernel[..., size[0] // 2, size[1] // 2] = 1
    return kernel


def flat_kernel(like: Tensor, size: tuple[int, ...]) -> Tensor:
    """3 × 3 equal taps, the usual start: from a point, alternation tends to stay at no blur."""
    return project(resized_window(like.new_ones(like.shape[0], 1, 3, 3), size))


def project(kernel: Tensor, threshold: Tensor | float = 0.0) -> Tensor:
    """Drop the taps up to `threshold`, and only then divide by the sum, as Chan and Wong do.

    Projecting onto the simplex instead tends to the no-blur answer. A kernel with nothing left
    becomes a point.
    """
    kernel = kernel * (kernel > threshold)
    mass = total(kernel)
    empty, (height, width) = mass <= negligible(mass), kernel.shape[-2:]
    kernel[..., height // 2, width // 2].add_(empty[..., 0, 0])
    return kernel / (mass + empty)
