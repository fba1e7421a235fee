"""The kernel step: the kernel that best explains the blurred image, given a sharp one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..core.kernels import resized_window
from ..operators.fourier import (
    around_origin,
    fast_size,
    fft,
    filtered,
    ifft,
    power,
    transfer_function,
)
from ..solvers.batch import epsilon, peak, ratio, total
from ..solvers.driver import Loop
from ..solvers.fista import nonnegative_least_squares


@dataclass(frozen=True)
class KernelFit:
    """The quadratic ½ kᵀ G k − bᵀ k in a batch of kernels `(B, 1, h, w)`.

    G is a convolution with the sharp image's autocorrelation, plus a diagonal. Only lags within
    the kernel's window matter, so G costs one small FFT pair whatever the image's size, and is
    never a matrix.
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
        lags = [2 * k - 1 for k in size]
        small = tuple(fast_size(n) for n in lags)
        correlation = around_origin(ifft(auto, grid), lags)
        target = around_origin(ifft(cross, grid), size)
        spectrum = transfer_function(correlation, small).real
        return cls(spectrum, small, target, target.new_zeros(()))

    @property
    def energy(self) -> Tensor:
        """The sharp image's sum of squares, which is G's diagonal before any ridge."""
        return ifft(self.spectrum, self.grid)[..., :1, :1]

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
        return nonnegative_least_squares(
            self.gram, self.target, self.bound, start, Loop(iterations)
        )[0]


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
    return torch.where(mass == 0, point_kernel(kernel, kernel.shape[-2:]), ratio(kernel, mass))
