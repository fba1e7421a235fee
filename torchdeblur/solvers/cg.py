"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import dot, epsilon, norm, ratio
from .driver import Loop, Report, iterate

LinearMap = Callable[[Tensor], Tensor]


class _State(NamedTuple):
    x: Tensor
    remainder: Tensor
    direction: Tensor
    energy: Tensor


def stride_for(like: Tensor) -> int:
    """The steps between stopping tests where only a few are needed. A test stalls a GPU."""
    return 1 if like.is_cpu else 2


def conjugate_gradients(
    matrix: LinearMap,
    target: Tensor,
    loop: Loop,
    start: Tensor | None = None,
    preconditioner: LinearMap = lambda x: x,
) -> tuple[Tensor, Report]:
    """Solve A x = b for a symmetric positive definite A. The residual is ‖b − A x‖ / ‖b‖."""
    # At unit scale no inner product underflows, however small the target is.
    size = norm(target).detach()
    size = torch.where(size > 0, size, 1)
    x = torch.zeros_like(target) if start is None else start
    remainder = (target if start is None else target - matrix(start)) / size
    direction = preconditioner(remainder)
    energy = dot(remainder, direction)
    floor = (energy.detach() * epsilon(target) ** 2).clamp_min(epsilon(target) ** 2.5)

    def step(state: _State, index: int) -> _State:
        x, remainder, direction, energy = state
        if index:
            smoothed = preconditioner(remainder)
            energy = dot(remainder, smoothed)
            share = ratio(energy, state.energy * (state.energy > floor))
            direction = torch.addcmul(smoothed, share, direction)
        image = matrix(direction)
        # Past rounding level the recurrences hold only noise, and their gradients overflow.
        length = ratio(energy, dot(direction, image) * (energy > floor))
        x = torch.addcmul(x, length * size, direction)
        return _State(x, torch.addcmul(remainder, -length, image), direction, energy)

    first = _State(x, remainder, direction, energy)
    state, report = iterate(step, first, loop, lambda _, state: norm(state.remainder))
    return state.x, report
