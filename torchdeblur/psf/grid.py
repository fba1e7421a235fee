"""The parameters that a model takes, and the pixels that it is drawn on."""

import math
from collections.abc import Sequence
from contextvars import ContextVar
from functools import reduce

import torch
from torch import Tensor

from ..core.settings import count
from ..solvers.batch import readable

Number = float | Tensor
PerAxis = Number | Sequence[Number]
Size = int | Sequence[int]
_MOST_TAPS = 2**27
LONGEST = ContextVar("longest", default=_MOST_TAPS)
"""The longest side that is drawn."""


def numbers(**given: PerAxis) -> list[Tensor]:
    """Finite tensors with at most one axis, of one type and on one device. Gradients pass."""
    parts = {k: list(v) if isinstance(v, list | tuple) else [v] for k, v in given.items()}
    tensors = [x for part in parts.values() for x in part if isinstance(x, Tensor)]
    dtype = reduce(torch.promote_types, (x.dtype for x in tensors), torch.float32)
    device = next((x.device for x in tensors if not x.is_cpu), None)
    results = []
    for name, part in parts.items():
        try:
            values = torch.cat(
                [torch.as_tensor(x, dtype=dtype, device=device).ravel() for x in part]
            )
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a number, not {given[name]!r}") from None
        if readable(values) and not values.isfinite().all():
            raise ValueError(f"{name} must be finite, not {given[name]}")
        results.append(values)
    return results


def one(name: str, values: Tensor, above: float = 0.0) -> Tensor:
    if len(values) != 1:
        raise ValueError(f"{name} must be one number, not {len(values)}")
    return _exceeding(name, values, above)[0]


def per_axis(name: str, values: Tensor, ndim: int | None) -> Tensor:
    """Positive values for `(y, x)` or `(z, y, x)`. One number serves every axis."""
    ndim = max(len(values), 2) if ndim is None else ndim
    if ndim not in (2, 3) or len(values) not in (1, ndim):
        axes = {2: "(y, x)", 3: "(z, y, x)"}.get(ndim, "(y, x) or (z, y, x)")
        raise ValueError(f"{name} must be one number or {axes}, not {len(values)} in {ndim}-D")
    return _exceeding(name, values, 0.0).expand(ndim)


def _exceeding(name: str, values: Tensor, least: float) -> Tensor:
    if readable(values) and not (values > least).all():
        shown = ", ".join(f"{value:g}" for value in values.tolist())
        raise ValueError(f"{name} must be above {least:g}, not {shown}")
    return values


def axes_of(size: Size | None) -> int | None:
    return len(size) if isinstance(size, Sequence) else None


def sides(size: Size, ndim: int) -> list[int]:
    if axes_of(size) not in (None, ndim):
        raise ValueError(f"size must be one number or {ndim}, not {size}")
    return [count("size", n) for n in (size if isinstance(size, Sequence) else [size] * ndim)]


def offsets(size: Size | None, reach: Tensor) -> list[Tensor]:
    """Each axis's pixels from the centre. Without a size they go as far as `reach`."""
    if size is None:
        size = [2 * math.ceil(min(half, _MOST_TAPS)) + 1 for half in reach.tolist()]
    shape = sides(size, len(reach))
    if math.prod(shape) > _MOST_TAPS:
        raise ValueError(f"a PSF of {tuple(shape)} px is too large: check its units, or its size")
    if max(shape) > (limit := LONGEST.get()):
        raise ValueError(
            f"a PSF of {max(shape)} px is over the limit of {limit} (--max-kernel-size)"
        )
    return [torch.arange(n, dtype=reach.dtype, device=reach.device) - n // 2 for n in shape]
