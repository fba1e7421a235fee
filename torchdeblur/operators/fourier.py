"""Real FFTs over the image axes, and the spectra of kernels and differences."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from ..core.pixels import sized
from . import ducc

_unscaled_ifftn = partial(torch.fft.ifftn, norm="forward")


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
    return ifft(_times(fft(x, grid), response), grid, spent=True)


def complex_filtered(
    x: Tensor, response: Tensor, grid: Sequence[int], mirrored: bool = False
) -> Tensor:
    """The same for a complex image, with a whole spectrum that is divided by its size.

    The filter is `mirrored` by swapping the two transforms.
    """
    if ducc.takes(x) and ducc.takes(response):
        spectrum = _times(ducc.fftn(x, grid, forward=not mirrored), response)
        return ducc.fftn(spectrum, grid, forward=mirrored, spent=True)
    there, back = (torch.fft.fftn, _unscaled_ifftn)[:: -1 if mirrored else 1]
    return back(_times(there(x, grid), response), grid)


def pair_filtered(
    pair: Tensor, response: Tensor, grid: Sequence[int], adjoint: bool = False
) -> Tensor:
    """The same for two real images along a last axis."""
    both = torch.view_as_complex(pair)
    return torch.view_as_real(complex_filtered(both, response, grid, adjoint))


def _times(spectrum: Tensor, response: Tensor) -> Tensor:
    """In place, where the product has the spectrum's shape."""
    sizes = zip(response.shape[::-1], spectrum.shape[::-1], strict=False)
    fits = response.ndim <= spectrum.ndim and all(r in (1, s) for r, s in sizes)
    return spectrum.mul_(response) if fits else spectrum * response


def as_complex(spectrum: Tensor) -> Tensor:
    return torch.view_as_complex(torch.stack([spectrum, torch.zeros_like(spectrum)], -1))


def power(spectrum: Tensor) -> Tensor:
    return torch.add(*torch.view_as_real(spectrum.resolve_conj()).square().unbind(-1))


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
    terms = []
    for axis, size in enumerate(grid, start=1):
        length = size // 2 + 1 if axis == len(grid) else size
        last = math.pi * (length - 1) / size
        phase = torch.linspace(0, last, length, dtype=like.dtype, device=like.device)
        terms.append(phase.sin_().square_())
    return 4 * reduce(lambda total, term: total[..., None] + term, terms)


def likeness(a: Tensor, b: Tensor) -> Tensor:
    """The largest cosine between `(..., C, h, w)` arrays over all shifts, as `(...)`."""
    grid = [fast_size(m + n - 1) for m, n in zip(a.shape[-2:], b.shape[-2:], strict=True)]
    products = ifft((fft(a, grid) * fft(b, grid).conj()).sum(-3), grid)
    first, second = (torch.linalg.vector_norm(x, dim=(-3, -2, -1)) for x in (a, b))
    return products.amax((-2, -1)) / (first * second)
