"""How each data set scores a picture, and the fixed restoration by which it scores a kernel."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import metrics
from ..api import deconvolve
from ..core.kernels import resized_window
from ..datasets import Kohler, Levin, Sample, Sun
from . import sparse_prior

_SUN_SHIFT, _BORDER, _REACH = 20, 50, 100
_LUMA = 0.299, 0.587, 0.114


class Protocol(NamedTuple):
    """`error` is the mean squared one of a picture against a sharp frame."""

    name: str
    error: Callable[[Tensor, Tensor], float]
    restore: Callable[[Tensor, Tensor], Tensor] = deconvolve
    kernel_size: int | None = None


def protocol_for(data: Any) -> Protocol:
    if isinstance(data, Levin):
        return Protocol("levin", _at_any_shift, sparse_prior.restore, 31)
    if isinstance(data, Sun):
        return Protocol("sun", _at_whole_shifts, _by_epll, 31)
    return (
        Protocol("kohler", registered_error)
        if isinstance(data, Kohler)
        else Protocol("pairs", _as_it_lies)
    )


def truths(data: Any, index: int, case: Sample) -> Iterable[Tensor]:
    """The sharp frames, of which the nearest counts."""
    if isinstance(data, Kohler):
        return data.frames(index)
    return [] if case.sharp is None else [case.sharp]


def _as_it_lies(image: Tensor, sharp: Tensor) -> float:
    return float((image.clamp(0, 1) - sharp).square().mean())


def _at_any_shift(image: Tensor, sharp: Tensor) -> float:
    return float(metrics.aligned_mse(image, sharp))


def _at_whole_shifts(image: Tensor, sharp: Tensor) -> float:
    """The whole of the smaller sharp image counts: the border to leave out is added to it."""
    size = [n + 2 * (_SUN_SHIFT + 1) for n in sharp.shape[1:]]
    first, second = resized_window(image, size), resized_window(sharp, size)
    return float(metrics.aligned_mse(first, second, _SUN_SHIFT + 1, _SUN_SHIFT, subpixel=1))


def _by_epll(blurred: Tensor, kernel: Tensor) -> Tensor:
    return deconvolve(blurred, kernel, "epll", noise=0.01, data_range=1.0)


def registered_error(image: Tensor, sharp: Tensor) -> float:
    """In grey, at the best shift and gain. The sharp frame may lie anywhere along the shake."""
    x, truth = (_grey(v.clamp(0, 1).cpu().double()) for v in (image, sharp))
    reach, border = min(_REACH, min(x.shape) // 4), min(_BORDER, min(x.shape) // 4)
    spectra = torch.fft.fft2(torch.stack([x, x.square()]))

    def correlations(window: tuple[slice, ...]) -> tuple[Tensor, Tensor]:
        inside = torch.zeros_like(truth)
        inside[window] = 1
        return spectra * torch.fft.fft2(torch.stack([truth * inside, inside])).conj(), inside

    cross, energy = torch.fft.ifft2(correlations((slice(reach, -reach),) * 2)[0]).real
    fits = (cross.square() / energy).roll((reach, reach), (0, 1))[: 2 * reach, : 2 * reach]
    shift = [n - reach for n in divmod(int(fits.argmax()), 2 * reach)]
    products, inside = correlations(
        tuple(slice(max(border, 8 - s), -max(border, 8 + s)) for s in shift)
    )
    # The fractions of a pixel, all at once.
    steps = torch.arange(-20, 21)[:, None] / 20
    down, across = (
        (2j * torch.pi * (s + steps) * torch.fft.fftfreq(n).double()).exp()
        for s, n in zip(shift, x.shape, strict=True)
    )
    cross, energy = (down @ products @ across.T).real
    row, column = divmod(int((cross.square() / energy).argmax()), len(steps))
    moved = torch.fft.ifft2(spectra[0] * down[row, :, None] * across[column]).real[inside > 0]
    wanted = truth[inside > 0]
    return float((moved * (moved @ wanted) / (moved @ moved + 1e-30) - wanted).square().mean())


def _grey(image: Tensor) -> Tensor:
    return (
        torch.einsum("c,chw->hw", image.new_tensor(_LUMA), image) if len(image) == 3 else image[0]
    )
