"""Accelerated proximal gradient descent, and non-negative least squares by it."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import norm, ratio
from .cg import LinearMap
from .driver import Loop, Report, iterate

Descent = Callable[[Tensor, int], Tensor]


class Momentum(NamedTuple):
    """An iterate, and the point `ahead` of it from which the next step starts."""

    x: Tensor
    ahead: Tensor


def fista(descend: Descent, start: Tensor, loop: Loop) -> tuple[Tensor, Report]:
    """Beck and Teboulle's FISTA, with the momentum n / (n + 3).

    `descend(x, n)` is one proximal gradient step from `x`, no longer than the reciprocal of the
    gradient's Lipschitz constant.
    """
    state, report = iterate(partial(_step, descend), Momentum(start, start), loop)
    return state.x, report


def _step(descend: Descent, state: Momentum, index: int) -> Momentum:
    new = descend(state.ahead, index)
    return Momentum(new, torch.lerp(state.x, new, 1 + index / (index + 3)))


def nonnegative_descent(descend: LinearMap, start: Tensor, steps: int) -> Tensor:
    """FISTA over x ≥ 0, where `descend` takes one gradient step, into a new tensor."""
    step = partial(_step, lambda x, _: descend(x).relu_())
    # A kernel is so small that the driver's report would cost as much as several steps.
    return reduce(step, range(steps), Momentum(start, start)).x


def nonnegative_least_squares(
    gram: Tensor, target: Tensor, bound: Tensor, start: Tensor, steps: int
) -> Tensor:
    """Minimise ½ x G xᵀ − b xᵀ over rows x ≥ 0 `(B, 1, n)`, given a `bound` on G's eigenvalues."""
    length = bound.reciprocal()
    pull, kept = length * target, gram * -length
    kept.diagonal(0, 1, 2).add_(1)
    return nonnegative_descent(lambda x: torch.baddbmm(pull, x, kept), start, steps)


def largest_eigenvalue(matrix: LinearMap, start: Tensor, iterations: int = 12) -> Tensor:
    """An estimate from below by the power method, for a symmetric positive semi-definite matrix."""
    size = norm(start)
    for _ in range(iterations):
        start = matrix(ratio(start, size))
        size = norm(start)
    return size
