"""Limited-memory BFGS for smooth convex functions, with a history for each member of the batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import dot, norm, ratio
from .driver import Loop, Report, iterate
from .line_search import line_search


class _Pair(NamedTuple):
    """A step, the change of the gradient over it, and the reciprocal of their product."""

    move: Tensor
    change: Tensor
    inverse: Tensor


class _State(NamedTuple):
    x: Tensor
    slope: Tensor
    scale: Tensor
    pairs: tuple[_Pair, ...]


def lbfgs(
    gradient: Callable[[Tensor], Tensor],
    start: Tensor,
    loop: Loop,
    residual: Callable[[Tensor], Tensor],
    memory: int = 8,
) -> tuple[Tensor, Report]:
    """`residual` judges a gradient."""

    def step(state: _State, _: int) -> _State:
        x, slope, scale, pairs = state
        direction, shares = -slope, []
        for move, change, inverse in reversed(pairs):
            shares.append(inverse * dot(move, direction))
            direction = torch.addcmul(direction, -shares[-1], change)
        direction = scale * direction
        for (move, change, inverse), share in zip(pairs, reversed(shares), strict=True):
            direction = torch.addcmul(direction, share - inverse * dot(change, direction), move)
        new, new_slope = line_search(gradient, x, slope, direction)
        move, change = new - x, new_slope - slope
        # A pair without curvature gets no weight.
        curvature = dot(move, change).clamp_min(0)
        scale = torch.where(curvature > 0, ratio(curvature, dot(change, change)), scale)
        pair = _Pair(move, change, ratio(torch.ones_like(scale), curvature))
        return _State(new, new_slope, scale, (*pairs[1:], pair))

    slope = gradient(start)
    one = torch.ones_like(norm(slope))
    empty = _Pair(torch.zeros_like(start), torch.zeros_like(start), 0 * one)
    first = _State(start, slope, one, (empty,) * memory)
    state, report = iterate(step, first, loop, lambda _, state: residual(state.slope))
    return state.x, report
