"""A Fourier domain in which a blur is a product: the whole grid's, or that of each patch."""

import math

import torch
from torch import Tensor

from ..core.pixels import sized
from ..solvers.batch import ratio
from .blur import Blur
from .fourier import fast_size, fft, ifft, laplacian_spectrum, power, transfer_function
from .space_variant import FieldBlur

_PATCH_KERNELS = 3, 8
"""A patch is two cells wide, but at least and at most this many kernels."""
_SMALLEST_PATCH = 64


class WholeDomain:
    """The grid's spectrum, with the OTF's `conjugate`, its `power`, and the `laplacian`."""

    def __init__(self, blur: Blur) -> None:
        self.grid, self.conjugate, self.power = blur.frame.grid, blur.spectrum(True), blur.power()
        self.laplacian = laplacian_spectrum(self.grid, self.power)

    def transform(self, x: Tensor) -> Tensor:
        return fft(x, self.grid)

    def inverse(self, spectrum: Tensor) -> Tensor:
        return ifft(spectrum, self.grid)


class PatchDomain:
    """The same for a field: the spectra of half-overlapping patches, one below the other.

    Each patch is tapered before and after it is filtered. Its OTF and its power are both means over
    the kernels within it, so their Wiener filter holds back where those kernels disagree.
    """

    def __init__(self, blur: FieldBlur) -> None:
        field, self.grid = blur.field, blur.frame.grid
        least, most = (n * max(field.shape[3:]) for n in _PATCH_KERNELS)
        self.side = side = fast_size(
            max(min(int(2 * min(field.cell)), most), least, _SMALLEST_PATCH)
        )
        self.hop = hop = side // 2
        self.counts = [math.ceil(n / hop) + 1 for n in self.grid]
        place = torch.arange(side, device=field.kernels.device).to(field.kernels)
        taper = ((place + 0.5) * (math.pi / side)).sin()
        self.taper = taper[:, None] * taper

        def shares(axis: int) -> Tensor:
            starts = hop * (torch.arange(self.counts[axis], device=place.device) - 1)
            pixels = starts[:, None] + place - blur.frame.before[axis]
            weights = taper.square() @ field.shares(axis, pixels)
            return ratio(weights, weights.sum(1, keepdim=True))

        def by_patch(cells: Tensor) -> Tensor:
            down, across = (shares(axis).to(cells.dtype) for axis in (0, 1))
            return torch.einsum("nr,mc,brchw->bnmhw", down, across, cells).flatten(1, 3)[:, None]

        spectra = transfer_function(field.kernels, (side, side))
        self.conjugate, self.power = by_patch(spectra.conj()), by_patch(power(spectra))
        self.laplacian = laplacian_spectrum((side, side), place).repeat(math.prod(self.counts), 1)

    def transform(self, x: Tensor) -> Tensor:
        for axis, (count, length) in enumerate(zip(self.counts, self.grid, strict=True), start=2):
            pixels = torch.arange(-self.hop, count * self.hop, device=x.device)
            x = x.index_select(axis, pixels % length)
        patches = x.unfold(2, self.side, self.hop).unfold(3, self.side, self.hop)
        return fft(patches * self.taper, (self.side, self.side)).flatten(2, 4)

    def inverse(self, spectrum: Tensor) -> Tensor:
        x = ifft(spectrum.unflatten(2, (*self.counts, -1)), (self.side, self.side)) * self.taper
        x = x[:, :, :-1, :, self.hop :] + x[:, :, 1:, :, : self.hop]
        x = x[:, :, :, :-1, :, self.hop :] + x[:, :, :, 1:, :, : self.hop]
        x = x.transpose(3, 4).flatten(4, 5).flatten(2, 3)
        return sized(x, self.grid)


Domain = WholeDomain | PatchDomain


def domain_of(blur: Blur | FieldBlur) -> Domain:
    return WholeDomain(blur) if isinstance(blur, Blur) else PatchDomain(blur)
