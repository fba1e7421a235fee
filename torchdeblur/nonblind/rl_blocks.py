"""Plain Richardson-Lucy on a CPU, for a large image that stays cut into blocks between steps.

Each block answers for the data that it owns. A step is linear in them, so where blocks overlap
their answers add up.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..operators.blocks import Blocks
from ..solvers.batch import epsilon
from ..solvers.driver import Report, iterate, relative_change
from ..solvers.fista import Momentum
from .problem import Problem

Update = Callable[[Tensor, int], Tensor]


def in_blocks(
    problem: Problem,
    parts: Blocks,
    step: Callable[[Update, Momentum, int], Momentum],
    start: Tensor,
    planes: tuple[Tensor, Tensor, Tensor],
) -> tuple[Tensor, Report]:
    """Iterate u ← u (rest + share × H*(f / H u)), where `planes` are f, rest and share.

    The iterate has the pairs of blocks along its third axis. `step` adds the momentum, if any.
    """
    rests = list(parts.cut(planes[1]))
    for _, repeated in parts.seams(rests):
        repeated.zero_()
    constants = list(zip(parts.owned(planes[0]), rests, parts.cut(planes[2]), strict=True))

    def update(pairs: Tensor, index: int) -> Tensor:
        new, least = torch.empty_like(pairs), epsilon(pairs)
        answers = new.unbind(2)
        for pair, answer, (observed, rest, share) in zip(
            pairs.unbind(2), answers, constants, strict=True
        ):
            predicted = parts.convolve(pair).clamp_min_(least)
            gathered = parts.correlate(torch.div(observed, predicted, out=predicted))
            factor = torch.addcmul(rest, gathered, share, out=gathered).clamp_min_(0)
            torch.mul(factor, pair, out=answer)
        for one, other in parts.seams(answers):
            other.copy_(one.add_(other))
        return new

    def whole(pairs: Tensor) -> Tensor:
        return parts.joined(pairs.unbind(2))

    def change(previous: Momentum, current: Momentum) -> Tensor:
        return relative_change((whole(previous.x),), (whole(current.x),))

    first, loop = torch.stack(list(parts.cut(start)), 2), problem.watching(whole)
    state, report = iterate(partial(step, update), Momentum(first, first), loop, change)
    return whole(state.x), report
