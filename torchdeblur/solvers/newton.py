"""Truncated Newton's method for smooth convex functions."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from .cg import LinearMap, conjugate_gradients
from .driver import Loop, Report, State, iterate
from .line_search import line_search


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

    def step(state: State, _: int) -> State:
        x, slope = state
        matrix, preconditioner = hessian(x)
        direction, _report = conjugate_gradients(matrix, -slope, inner, None, preconditioner)
        return line_search(gradient, x, slope, direction)

    # A step is long enough to be worth a test of its own.
    loop = replace(loop, check_every=1)
    state, report = iterate(step, (start, gradient(start)), loop, lambda _, s: residual(s[1]))
    return state[0], report
