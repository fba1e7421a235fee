"""Real FFTs over the image axes, and the spectra of kernels and differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.pixels import sized
from . import ducc


def fast_size(size: int) -> int:
    """The smallest even length from `size` up with no prime factor above 5."""
    length = size + size % 2
    while 30**30 % length:
        length += 2
    return length


def fft(x: Tensor, grid: Sequence[int]) -> Tensor:
    """The half spectrum of `x`, padded with zeros at its far ends to `grid`."""
    return ducc.fft(x, grid) if ducc.takes(x) else torch.fft.rfftn(x, s=tuple(grid))


def ifft(spectrum: Tensor, grid: Sequence[int], *, spent: bool = False) -> Tensor:
    """A spectrum that is `spent` may be overwritten."""
    if ducc.takes(spectrum):
        return ducc.ifft(spectrum, grid, spent)
    return torch.fft.irfftn(spectrum, s=tuple(grid))


def filtered(x: Tensor, response: Tensor, grid: Sequence[int]) -> Tensor:
    """The circular convolution of `x` with the filter whose spectrum is `response`."""
    spectrum = fft(x, grid)
    fits = all(
        r in (1, s) for r, s in zip(response.shape[::-1], spectrum.shape[::-1], strict=False)
    )
    in_place = fits and response.ndim <= spectrum.ndim
    return ifft(spectrum.mul_(response) if in_place else spectrum * response, grid, spent=True)


def power(spectrum: Tensor) -> Tensor:
    return (spectrum.real * spectrum.real).addcmul_(spectrum.imag, spectrum.imag)


def transfer_function(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    return fft(at_origin(kernel, grid), grid)


def at_origin(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    """The kernel on a periodic grid, with its centre, at `size // 2`, moved to the origin."""
    size = kernel.shape[-len(grid) :]
    return sized(kernel, grid).roll([-(k // 2) for k in size], list(range(-len(grid), 0)))


def around_origin(x: Tensor, size: Sequence[int]) -> Tensor:
    """The window of a periodic array that has the origin at its centre, `size // 2`."""
    for axis, length in enumerate(size, start=-len(size)):
        before = length // 2
        pieces = x.narrow(axis, x.shape[axis] - before, before), x.narrow(axis, 0, length - before)
        x = torch.cat(pieces, axis)
    return x


def laplacian_spectrum(grid: Sequence[int], like: Tensor) -> Tensor:
    """The eigenvalues of ∇ᵀ∇ for periodic forward differences."""
    result = like.new_zeros(())
    for axis, size in enumerate(grid, start=1):
        length = size // 2 + 1 if axis == len(grid) else size
        phase = torch.arange(length, dtype=like.dtype, device=like.device) * (math.pi / size)
        result = result[..., None] + 4 * phase.sin().square()
    return result


def peak_correlation(a: Tensor, b: Tensor) -> Tensor:
    """The largest inner product of `(..., C, h, w)` arrays over all shifts, as `(...)`."""
    grid = [fast_size(m + n - 1) for m, n in zip(a.shape[-2:], b.shape[-2:], strict=True)]
    return ifft((fft(a, grid) * fft(b, grid).conj()).sum(-3), grid).amax((-2, -1))
