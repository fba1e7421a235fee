"""When to stop an iteration that only stopping regularises.

The error of the predicted picture p against a noiseless one is, but for a constant, the risk
Σ (p − f)² + 2 σ² ∂p/∂f (Stein 1981). A twin run on data with a faint probe added gives the second
term (Ramani et al. 2008). To stop when the residual is as small as the noise would be too soon.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..solvers.batch import epsilon, mean, ratio, signs_like
from ..solvers.driver import Report, Step, iterate, mapped, relative_change
from ..solvers.fista import Momentum
from .problem import Problem

_PROBE = 0.1
"""Its size, in deviations of the noise."""


class _Twins(NamedTuple):
    x: Tensor
    own: Momentum
    twin: Momentum
    risk: Tensor


def until_risk_rises(
    problem: Problem,
    step_for: Callable[[Tensor], Step[Momentum]],
    start: Tensor,
    predict: Callable[[Tensor], Tensor],
    variance: Tensor,
) -> tuple[Tensor, Report]:
    """Run the step that `step_for` makes of the data. `variance` is the noise's at each pixel."""
    observed, loop = problem.observed, problem.loop
    size = (_PROBE * variance.detach().sqrt()).clamp_min(100 * epsilon(observed))
    signs = signs_like(observed[:1])
    own_step, twin_step = step_for(observed), step_for(observed.detach() + size * signs)

    def step(state: _Twins, index: int) -> _Twins:
        own = own_step(state.own, index)
        with torch.no_grad():
            twin, predicted = twin_step(state.twin, index), predict(own.x)
            freedom = (predict(twin.x) - predicted) * signs / size
            risk = mean(problem.masked((predicted - observed).square() + 2 * variance * freedom))
        return _Twins(own.x, own, twin, risk)

    def residual(previous: _Twins, current: _Twins) -> Tensor:
        """One or less once the risk has risen, or the tolerance is met."""
        falls = 1 + ratio(previous.risk - current.risk, mean(variance)).clamp_max(1)
        if not loop.tolerance:
            return falls
        return falls.minimum(relative_change(previous, current) / loop.tolerance)

    first, unknown = Momentum(start, start), torch.full_like(problem.unit, torch.inf)
    twins = _Twins(start, first, mapped(torch.detach, first), unknown)
    state, report = iterate(step, twins, replace(loop, tolerance=1.0, check_every=1), residual)
    return state.x, report
