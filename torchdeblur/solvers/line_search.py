"""A line search for convex functions that looks only at gradients.

Near a minimum the function's value, a long sum in float32, stops changing well before its gradient
does. A gradient that is not finite marks a point outside the domain.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import dot, ratio
from .driver import Loop, iterate


class _Bracket(NamedTuple):
    """The `best` point so far, the lengths that bracket the step, and the `length` to try next."""

    best: Tensor
    best_slope: Tensor
    low: Tensor
    low_rate: Tensor
    high: Tensor
    length: Tensor
    pending: Tensor


def line_search(
    gradient: Callable[[Tensor], Tensor], x: Tensor, slope: Tensor, direction: Tensor
) -> tuple[Tensor, Tensor]:
    """Each member's next point along `direction`, and the gradient there. `slope` is that at `x`.

    A step is accepted when the derivative along it has risen from −1 to between −0.9 and 0.3, in
    units of its first magnitude. If none is, the longest step known to descend is taken.
    """
    descent = -dot(slope, direction).detach()

    def step(state: _Bracket, _: int) -> _Bracket:
        best, best_slope, low, low_rate, high, length, pending = state
        trial = torch.addcmul(x, length, direction)
        trial_slope = gradient(trial)
        rate = ratio(dot(trial_slope.detach(), direction.detach()), descent)
        short = (rate <= 0.3) & (descent > 0)
        high = torch.where(short, high, length)
        secant = (low_rate / (low_rate - rate)).nan_to_num(0.25).clamp(0.1, 0.9)
        low, low_rate = torch.where(short, length, low), torch.where(short, rate, low_rate)
        inside = torch.lerp(low, high, torch.where(short, 0.5, secant))
        return _Bracket(
            torch.where(short, trial, best),
            torch.where(short, trial_slope, best_slope),
            low,
            low_rate,
            high,
            torch.where(high.isinf(), 4 * length, inside),
            (~(short & (rate >= -0.9)) & (descent > 0)).to(pending.dtype),
        )

    one = torch.ones_like(descent)
    start = _Bracket(x, slope, 0 * one, -one, torch.inf * one, one, one)
    state, _ = iterate(step, start, Loop(20, 0.5, check_every=1), lambda _, new: new.pending)
    return state.best, state.best_slope
