"""Gradients of a solution through its optimality condition, whatever found it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .batch import epsilon
from .cg import LinearMap, conjugate_gradients, stride_for
from .driver import Loop, Report

_BACKWARD_STEPS = 1000


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(condition: Tensor, x: Tensor, hessian: Any, looser: float) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, x, ctx.hessian, ctx.looser = inputs
        ctx.save_for_backward(x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None]:
        with torch.autocast("cuda" if cotangent.is_cuda else "cpu", enabled=False):
            matrix, preconditioner = ctx.hessian(*ctx.saved_tensors)
            tolerance = ctx.looser * epsilon(cotangent) ** 0.7
            loop = Loop(_BACKWARD_STEPS, tolerance, check_every=stride_for(cotangent))
            slope, _ = conjugate_gradients(matrix, -cotangent, loop, None, preconditioner)
            return slope, None, None, None


def implicitly(
    solve: Callable[[], tuple[Tensor, Report]],
    condition: Callable[[Tensor], Tensor],
    hessian: Callable[[Tensor], tuple[LinearMap, LinearMap]],
    looser: float = 1.0,
) -> tuple[Tensor, Report]:
    """Run `solve` without a graph, and differentiate its x as the root of `condition`.

    If F(x, θ) = 0 then dx = −(∂F/∂x)⁻¹ (∂F/∂θ) dθ. One evaluation of F records the second factor
    for every θ that it touches, and the backward pass applies the first by conjugate gradients.
    `hessian(x)` gives ∂F/∂x, which must be symmetric and positive definite, and a preconditioner.
    The backward pass solves to the numbers' precision, or so many times `looser`.
    """
    with torch.no_grad():
        x, report = solve()
    if torch.is_grad_enabled():
        x = _Implicit.apply(condition(x.detach()), x.detach(), hessian, looser)
    return x, report


def jacobian(condition: Callable[[Tensor], Tensor], x: Tensor) -> LinearMap:
    """The symmetric Jacobian of `condition` at `x` as a map, by autograd."""
    pull_back = torch.func.vjp(condition, x.detach())[1]
    return lambda v: pull_back(v)[0]
