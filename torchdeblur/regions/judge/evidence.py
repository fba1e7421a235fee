"""What the judge is told of a blur: what a linear inverse changes, and the kernels' forms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.kernels import mass, spread
from ...operators.blur import Blur
from ...operators.field import KernelField, Kernels, changed
from ...operators.fourier import (
    around_origin,
    fast_size,
    ifft,
    laplacian_spectrum,
    power,
    transfer_function,
)
from ...operators.space_variant import FieldBlur
from ..cover import in_cells

_ROUGHNESS = 0.012


def linear_change(grey: Tensor, kernels: Kernels) -> Tensor:
    """(G − 1) y, for the Wiener filter G = K̄ / (|K|² + λ |∇|²)."""
    filters = changed(kernels, _inverse)
    if isinstance(filters, KernelField):
        return FieldBlur(filters, grey.shape[2:], "replicate")(grey)
    return Blur(filters, grey.shape[2:], "replicate")(grey)


def _inverse(kernels: Tensor) -> Tensor:
    side = 2 * max(kernels.shape[2:]) + 7
    grid = [fast_size(3 * side // 2)] * 2
    otf = transfer_function(kernels, grid)
    damped = power(otf).add(laplacian_spectrum(grid, kernels) + TINY, alpha=_ROUGHNESS)
    taper = torch.hann_window(side + 2, False, device=kernels.device).to(kernels)[1:-1].sqrt()
    taper = taper[:, None] * taper
    filters = around_origin(ifft(otf.conj() / damped - 1, grid), (side, side)) * taper
    return filters - mass(filters) * taper / taper.sum()


def forms(kernels: Kernels, shape: Sequence[int], cells: Sequence[int]) -> Tensor:
    """`(B, 2, *cells)`: the logarithms of the spread and of the energy of each cell's kernel."""
    return in_cells(_form, kernels, shape, cells)


def _form(taps: Tensor) -> Tensor:
    return torch.cat([(spread(taps) + 0.5).log() / 2 - 1, mass(taps.square()).log() / 2 + 1.5], 3)
