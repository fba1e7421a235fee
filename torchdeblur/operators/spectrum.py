"""The convolution spectrum of an image (Liu, Chang and Ma; Moser and Welk, §2).

An image w acts on small arrays h by the full convolution w ∗ h. That operator's singular values
and vectors are the image's convolution eigenvalues and eigenvectors. Its Gram matrix holds only
the autocorrelation of w, so the tall operator itself is never formed.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..solvers.batch import epsilon
from .fourier import around_origin, fast_size, fft, ifft, power


def autocorrelation(images: Tensor, size: Sequence[int]) -> Tensor:
    """Summed over the channels, at the lags between two taps of a window of `size`."""
    lags = [2 * n - 1 for n in size]
    grid = [fast_size(max(n + k, 2 * k)) for n, k in zip(images.shape[2:], size, strict=True)]
    return around_origin(ifft(power(fft(images, grid)).sum(1, keepdim=True), grid), lags)


def toeplitz(correlation: Tensor) -> Tensor:
    """The matrices `(B, h w, h w)` whose entry (p, q) is the correlation at the lag p − q."""
    height, width = ((n + 1) // 2 for n in correlation.shape[2:])
    windows = correlation[:, 0].unfold(1, height, 1).unfold(2, width, 1).flip(3, 4)
    return windows.reshape(-1, height * width, height * width)


def convolution_spectrum(images: Tensor, size: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The eigenvalues σ `(B, h w)` in rising order, and the eigenvectors `(B, h w, h, w)`."""
    squares, vectors = torch.linalg.eigh(toeplitz(autocorrelation(images, size)))
    return squares.clamp_min(0).sqrt(), vectors.mT.unflatten(2, tuple(size))


def spectral_regulariser(images: Tensor, size: Sequence[int], sample: Sequence[int]) -> Tensor:
    """The correlation whose `toeplitz` matrix is the H of Σₖ ‖vₖ ∗ h‖² / σₖ² (eqs. 4 and 5).

    Kernels h have `size`, and eigenvectors the larger size `sample`. H sums the eigenvectors'
    autocorrelations over σₖ², which is to sum each diagonal of the inverse Gram matrix. So a
    Cholesky factor serves, which unlike eigenvectors has a gradient where eigenvalues coincide.
    """
    gram = toeplitz(autocorrelation(images, sample))
    inverse = torch.cholesky_inverse(regularised_cholesky(gram))
    blocks = inverse.view(-1, *sample, *sample)
    rows = torch.stack(
        [blocks.diagonal(lag, 1, 3).sum(-1) for lag in range(1 - size[0], size[0])], 1
    )
    lags = [rows.diagonal(lag, 2, 3).sum(-1) for lag in range(1 - size[1], size[1])]
    return torch.stack(lags, 2)[:, None]


def regularised_cholesky(matrix: Tensor) -> Tensor:
    """The factor of a positive semi-definite matrix, lifted just clear of its rounding errors."""
    lift = (
        10 * torch.finfo(torch.float32).eps * matrix.abs().sum(-1).amax(-1) + epsilon(matrix) ** 2
    )
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.cholesky_ex(matrix + lift[:, None, None] * identity).L
