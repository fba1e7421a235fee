"""What only a CPU gains by: cutting work into pieces that fit its cache, and skipping idle work.

Neither changes a result beyond rounding. A GPU is quickest on whole arrays, and if nothing waits
for it. So neither is done there, nor in compiled code, nor anywhere if `TORCHDEBLUR_CHUNKS` is 0.
A CPU then runs the very program of a GPU.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..solvers.batch import readable
from ..solvers.driver import mapped
from .names import one_of

T = TypeVar("T")

VARIABLE = "TORCHDEBLUR_CHUNKS"
VALUES = 2**18
"""The size of an array of which a solver's dozen copies still fit the cache."""


def cuts(x: Tensor) -> bool:
    """Whether work on this tensor is cut into pieces."""
    if not (readable(x) and x.is_cpu):
        return False
    return one_of(VARIABLE, os.environ.get(VARIABLE) or "1", ["0", "1"]) == "1"


def idle(x: Tensor) -> bool:
    """Whether it is seen to be all zeros, so that the work on it can be skipped."""
    return cuts(x) and not x.any()


def raised(base: Tensor, exponent: Tensor) -> Tensor:
    """The power of a positive `base`, which a CPU finds three times as fast by its logarithm."""
    return (base.log2() * exponent).exp2_() if cuts(base) else base**exponent


def banded_product(matrices: Tensor, planes: Tensor) -> Tensor:
    """Each image's matrix `(B, m, n)`, which is mostly zeros, times its planes `(B, C, n, w)`."""
    if not cuts(planes) or planes.requires_grad:
        return matrices[:, None] @ planes
    pairs = zip(matrices, planes, strict=True)
    sparse = ((matrix.to_sparse(), own) for matrix, own in pairs)
    return torch.stack([torch.stack([matrix @ x for x in own]) for matrix, own in sparse])


def piece(x: Tensor, items: int, values: int) -> int:
    """How many of some `items` to work on at a time, if each has so many `values` like `x`."""
    return min(max(VALUES // max(values, 1), 1), items) if cuts(x) else items


def in_pieces(work: Callable[..., T], like: Tensor, *states: Any) -> T:
    """`work` on states with independent rows, each about as large as a row of `like`."""
    count = piece(like, len(like), like[0].numel())
    if count == len(like):
        return work(*states)
    results = (
        work(*mapped(lambda x, first=first: x[first : first + count], states))
        for first in range(0, len(like), count)
    )
    return mapped(lambda *pieces: torch.cat(pieces), *results)
