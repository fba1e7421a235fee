"""The part of a picture that a blur covers. A field's points mark the rest, which is to stay."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.kernels import mass, moments, resized_window
from ..operators.field import Kernels, KernelsT, as_channels, cell_centres, changed
from ..solvers.batch import peak, total
from .map.network import LENGTHS
from .map.reading import pitch_for


def in_cells(
    measure: Callable[[Tensor], Tensor],
    kernels: Kernels,
    shape: Sequence[int],
    cells: Sequence[int],
) -> Tensor:
    """`(B, n, *cells)` of a picture: the numbers `(B, C, 1, n)` that kernels have, blended."""
    taps = as_channels(kernels)
    values = measure(taps).to(taps)
    if isinstance(kernels, Tensor):
        return values.movedim(3, 1).expand(-1, -1, *cells)
    places = (cell_centres(n, count, taps)[None] for n, count in zip(shape, cells, strict=True))
    return changed(kernels, lambda _: values).at(*places)[:, :, :, 0].movedim(3, 1)


def is_point(taps: Tensor) -> Tensor:
    """Whatever its sum, which a field that was scaled or rounded does not keep."""
    return resized_window(taps, (1, 1)) > (1 - 1e-6) * taps.abs().sum((-2, -1), True)


def uncovered(kernels: Kernels, shape: Sequence[int], cells: Sequence[int]) -> Tensor:
    """`(B, 1, *cells)`: the share that points have in each cell's kernel."""
    return in_cells(is_point, kernels, shape, cells)


def is_a_subjects(kernels: Kernels, shape: Sequence[int]) -> Tensor:
    """`(B, 1, 1, 1)`: whether a field has points, and else mostly lines such as the map gives."""
    taps = as_channels(kernels)
    points, (_, _, a, b, c) = is_point(taps), moments(taps)
    lines = (a * b - c * c < 0.2 * (a + b).square()) & (mass((taps - taps.flip(2, 3)).abs()) < 0.1)
    is_short = 12 * peak(a + b) < (1.1 * LENGTHS[1] * pitch_for(shape)) ** 2
    return (total(points) > 0) & (2 * total(lines) > total(~points)) & is_short


def continued(kernels: KernelsT, where: Tensor | bool = True) -> KernelsT:
    """With the nearest blurs in place of a field's points.

    Blended into its neighbours, a point would make kernels that no part of the picture has.
    """
    if isinstance(kernels, Tensor):
        return kernels
    taps = as_channels(kernels)
    points = is_point(taps) & where
    axes = (torch.arange(n, device=taps.device, dtype=taps.dtype) for n in kernels.shape[1:3])
    places = torch.cartesian_prod(*axes)
    distances = (places[:, None] - places).square().sum(2) + 1e4 * points[:, None, :, 0, 0]
    nearest = ((-distances).softmax(2) @ taps.flatten(2)).unflatten(2, taps.shape[2:])
    return changed(kernels, lambda own: nearest.where(points, own))
