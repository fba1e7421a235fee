"""Truncated Newton's method for smooth convex functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .cg import LinearMap, conjugate_gradients
from .driver import Loop, Report, iterate
from .line_search import line_search


class _State(NamedTuple):
    x: Tensor
    slope: Tensor


def newton(
    gradient: Callable[[Tensor], Tensor],
    hessian: Callable[[Tensor], tuple[LinearMap, LinearMap]],
    start: Tensor,
    loop: Loop,
    residual: Callable[[Tensor], Tensor],
    cg_steps: int = 25,
) -> tuple[Tensor, Report]:
    """`hessian(x)` gives the Hessian and a preconditioner; `residual` judges a gradient."""
    inner = Loop(cg_steps, 0.1)

    def step(state: _State, _: int) -> _State:
        x, slope = state
        matrix, preconditioner = hessian(x)
        direction, _report = conjugate_gradients(matrix, -slope, inner, None, preconditioner)
        return _State(*line_search(gradient, x, slope, direction))

    # A step is long enough to be worth a test of its own.
    loop = replace(loop, check_every=1)
    first = _State(start, gradient(start))
    state, report = iterate(step, first, loop, lambda _, state: residual(state.slope))
    return state.x, report
