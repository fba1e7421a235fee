"""A Fourier domain in which a blur is a product: the whole grid's, or that of each patch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.cache import piece
from ..core.pixels import sized, wrapped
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

    def filtered(self, x: Tensor, *responses: Tensor) -> list[Tensor]:
        """The image under each of the filters, whose spectra are shaped as `power` is."""
        spectrum = fft(x, self.grid)
        return [ifft(spectrum * response, self.grid, spent=True) for response in responses]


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

    def filtered(self, x: Tensor, *responses: Tensor) -> list[Tensor]:
        """A CPU takes a few rows of patches at a time: all are several times the image."""
        size, hop = (self.side, self.side), self.hop
        x = wrapped(x, (-hop, -hop), [(count + 1) * hop for count in self.counts])
        step = piece(x, self.counts[0], 2 * x[:, :, : self.side].numel())
        rows = x.unfold(2, self.side, hop).unfold(3, self.side, hop).split(step, 2)
        filters = (
            response.unflatten(2, (*self.counts, -1)).split(step, 2) for response in responses
        )

        def bands(rows: Tensor, *own: Tensor) -> list[Tensor]:
            spectrum = fft(rows * self.taper, size)
            patches = (ifft(spectrum * r, size, spent=True).mul_(self.taper) for r in own)
            return [p[:, :, :, :-1, :, hop:] + p[:, :, :, 1:, :, :hop] for p in patches]

        def joined(parts: Sequence[Tensor]) -> Tensor:
            bands = torch.cat(list(parts), 2).transpose(3, 4)
            image = bands[:, :, :-1, hop:] + bands[:, :, 1:, :hop]
            return sized(image.flatten(4).flatten(2, 3), self.grid)

        return [joined(own) for own in zip(*map(bands, rows, *filters), strict=True)]


Domain = WholeDomain | PatchDomain


def domain_of(blur: Blur | FieldBlur) -> Domain:
    return WholeDomain(blur) if isinstance(blur, Blur) else PatchDomain(blur)
