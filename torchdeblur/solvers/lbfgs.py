"""Limited-memory BFGS for smooth convex functions, with a history for each member of the batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from .batch import dot, norm, ratio
from .driver import Loop, Report, State, iterate
from .line_search import line_search


def lbfgs(
    gradient: Callable[[Tensor], Tensor],
    start: Tensor,
    loop: Loop,
    residual: Callable[[Tensor], Tensor],
    memory: int = 8,
) -> tuple[Tensor, Report]:
    """`residual` judges a gradient."""

    def step(state: State, _: int) -> State:
        x, slope, scale, *history = state
        pairs = list(zip(history[::3], history[1::3], history[2::3], strict=True))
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
        return (
            new,
            new_slope,
            scale,
            *history[3:],
            move,
            change,
            ratio(torch.ones_like(scale), curvature),
        )

    slope = gradient(start)
    one = torch.ones_like(norm(slope))
    empty = (torch.zeros_like(start), torch.zeros_like(start), 0 * one) * memory
    state, report = iterate(step, (start, slope, one, *empty), loop, lambda _, s: residual(s[1]))
    return state[0], report
