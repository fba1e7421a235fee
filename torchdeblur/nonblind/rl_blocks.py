"""Plain Richardson-Lucy on a CPU, for a large image that stays cut into blocks between steps."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..operators.blocks import Blocks
from ..solvers.batch import epsilon
from ..solvers.driver import Report, iterate, relative_change
from ..solvers.fista import Momentum
from .problem import Problem

PASSES = 2
"""Of the kernel over a block, in one step."""

Update = Callable[[Tensor, int], Tensor]


def in_blocks(
    problem: Problem,
    parts: Blocks,
    step: Callable[[Update, Momentum, int], Momentum],
    start: Tensor,
    planes: Sequence[Tensor],
) -> tuple[Tensor, Report]:
    """Iterate u ← u (rest + share × H*(f / H u)), where `planes` are f, rest and share.

    The iterate has the pairs of blocks along its third axis. `step` adds the momentum, if any.
    """
    constants = list(zip(*map(parts.cut, planes), strict=True))

    def update(pairs: Tensor, index: int) -> Tensor:
        new = torch.empty_like(pairs)
        for n, (observed, rest, share) in enumerate(constants):
            predicted = parts.convolve(pairs[:, :, n]).clamp_min_(epsilon(pairs))
            gathered = parts.correlate(torch.div(observed, predicted, out=predicted))
            factor = torch.addcmul(rest, gathered, share, out=gathered).clamp_min_(0)
            torch.mul(factor, pairs[:, :, n], out=new[:, :, n])
        parts.mend(new.unbind(2))
        return new

    def whole(pairs: Tensor) -> Tensor:
        return parts.joined(pairs.unbind(2))

    def change(previous: Momentum, current: Momentum) -> Tensor:
        return relative_change((whole(previous.x),), (whole(current.x),))

    first, loop = torch.stack(list(parts.cut(start)), 2), problem.watching(whole)
    state, report = iterate(partial(step, update), Momentum(first, first), loop, change)
    return whole(state.x), report
