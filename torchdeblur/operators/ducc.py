"""The optional FFT back end: ducc0, which on some CPUs is faster than torch's.

It is under the GPL, so it is never required. It records no gradients, and so gets only tensors
that need none.
"""

import os
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from ..core.names import one_of
from ..core.pixels import sized
from ..solvers.batch import is_plain

VARIABLE = "TORCHDEBLUR_FFT"
_TYPES = torch.float32, torch.float64, torch.complex64, torch.complex128


@cache
def library() -> Any:
    """Its FFT module, or None if it is absent or `VARIABLE` asks for torch's."""
    wanted = one_of(VARIABLE, os.environ.get(VARIABLE) or "auto", ["auto", "torch", "ducc0"])
    try:
        return None if wanted == "torch" else import_module("ducc0").fft
    except ImportError:
        if wanted == "auto":
            return None
        raise ImportError(f"{VARIABLE}=ducc0 needs: pip install 'torchdeblur[ducc]'") from None


def takes(x: Tensor) -> bool:
    return is_plain(x) and library() is not None and x.dtype in _TYPES and x.numel() > 0


def fft(x: Tensor, grid: Sequence[int]) -> Tensor:
    x = x if x.shape[-len(grid) :] == tuple(grid) else sized(x, grid)
    spectrum = x.new_empty(*x.shape[:-1], grid[-1] // 2 + 1, dtype=x.dtype.to_complex())
    library().r2c(x.numpy(force=True), out=spectrum.numpy(), **_over(grid))
    return spectrum


def ifft(spectrum: Tensor, grid: Sequence[int], spent: bool) -> Tensor:
    """A `spent` spectrum serves as working memory."""
    spectrum = spectrum if spectrum.is_complex() else spectrum + 0j
    x = spectrum.new_empty(*spectrum.shape[:-1], grid[-1], dtype=spectrum.dtype.to_real())
    library().c2r(
        spectrum.numpy(force=True),
        lastsize=grid[-1],
        forward=False,
        inorm=2,
        out=x.numpy(),
        allow_overwriting_input=spent,
        **_over(grid),
    )
    return x


def fftn(x: Tensor, grid: Sequence[int], *, forward: bool, spent: bool = False) -> Tensor:
    """Of a complex image, in either direction and not divided by the size."""
    result = x if spent else torch.empty_like(x, memory_format=torch.contiguous_format)
    library().c2c(x.numpy(force=True), forward=forward, out=result.numpy(), **_over(grid))
    return result


def _over(grid: Sequence[int]) -> dict[str, Any]:
    return {"axes": tuple(range(-len(grid), 0)), "nthreads": torch.get_num_threads()}
