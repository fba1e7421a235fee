"""Accelerated proximal gradient descent, and non-negative least squares by it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import norm, ratio
from .cg import LinearMap
from .driver import Loop, Report, iterate


class Momentum(NamedTuple):
    """An iterate, and the point `ahead` of it from which the next step starts."""

    x: Tensor
    ahead: Tensor


def fista(
    descend: Callable[[Tensor, int], Tensor], start: Tensor, loop: Loop
) -> tuple[Tensor, Report]:
    """Beck and Teboulle's FISTA, with the momentum n / (n + 3).

    `descend(x, n)` is one proximal gradient step from `x`, no longer than the reciprocal of the
    gradient's Lipschitz constant.
    """

    def step(state: Momentum, index: int) -> Momentum:
        new = descend(state.ahead, index)
        return Momentum(new, torch.lerp(state.x, new, 1 + index / (index + 3)))

    state, report = iterate(step, Momentum(start, start), loop)
    return state.x, report


def nonnegative_least_squares(
    gram: LinearMap | Tensor, target: Tensor, bound: Tensor, start: Tensor, loop: Loop
) -> tuple[Tensor, Report]:
    """Minimise ½ xᵀ G x − bᵀ x over x ≥ 0, given a `bound` on G's eigenvalues.

    G is a map, or for rows x `(B, 1, n)` a batch of matrices.
    """
    length = 1 / bound
    if not isinstance(gram, Tensor):
        return fista(lambda x, _: torch.addcmul(x, length, target - gram(x)).relu_(), start, loop)
    pull, kept = length * target, gram * -length
    kept.diagonal(0, 1, 2).add_(1)
    return fista(lambda x, _: torch.baddbmm(pull, x, kept).relu_(), start, loop)


def largest_eigenvalue(matrix: LinearMap, start: Tensor, iterations: int = 12) -> Tensor:
    """An estimate from below by the power method, for a symmetric positive semi-definite matrix."""
    size = norm(start)
    for _ in range(iterations):
        start = matrix(ratio(start, size))
        size = norm(start)
    return size
