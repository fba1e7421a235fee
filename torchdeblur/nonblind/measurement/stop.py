"""How many steps the noise allows, from a trial on the brightest part of each image.

The error of the prediction says little of the fine detail, which the blur hides. So the residual e
is weighted by W = |H|² / (|H|² + α)², and but for a constant the error of the sharp image, in the
band that the blur passes, is eᵀ W e + 2 tr(W ∂p/∂f Σ) (Stein 1981; Xue and Blu 2015). A twin run on
data with a faint probe added gives the trace (Ramani et al. 2008).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import kernels
from ...operators.fourier import filtered
from ...operators.frame import window
from ...operators.general import General
from ...solvers.batch import peak, signs_like, total
from ...solvers.driver import Loop, iterate
from ..problem import Problem
from .detector import noise_of
from .steps import Light, Steps, gaussian_spectrum
from .tuning import TUNING

_PROBE = 0.1
"""Its size, in deviations of the noise."""


class _Trial(NamedTuple):
    """The `best` number of steps so far, its `risk`, and the steps `left` to beat it.

    `fitted` is the largest trace yet.
    """

    best: Tensor
    risk: Tensor
    left: Tensor
    fitted: Tensor
    own: Light
    twin: Light


@torch.no_grad()
def best_steps(
    problem: Problem, ground: Tensor, most: int, target: Sequence[float] | None
) -> Tensor:
    """Up to `most`, for each image and channel, shaped to broadcast."""
    shape, noise, blur = problem.images.shape[2:], noise_of(problem), problem.blur
    steps = Steps(problem, ground, noise)
    mass: Callable[[Tensor], Tensor] = total if isinstance(blur, General) else kernels.mass
    if isinstance(blur, General):
        power, grid = blur.cross.power / peak(blur.cross.power), blur.cross.grid
    else:
        power, grid = blur.power() / mass(blur.kernel).square(), blur.frame.grid
    weights = power / (power + TUNING.band).square()
    if target:
        weights = weights * gaussian_spectrum(power.new_tensor([[target]]), grid).square()

    def weighted(x: Tensor) -> Tensor:
        return window(filtered(x, weights, grid), shape)

    counted = steps.trust * (1 - steps.clipped)
    # For photons the identity holds with each pixel's own count as its variance (Hudson 1978).
    probe = noise.variance(problem.observed).sqrt() * signs_like(counted[:1]) * counted
    nudged, traced = steps.above + _PROBE * probe, weighted(probe) * counted
    chance = TUNING.misfit * mass(probe * traced)

    def step(state: _Trial, index: int) -> _Trial:
        own, twin = steps(steps.above, state.own, index), steps(nudged, state.twin, index)
        residual, response = own.residual * counted, probe + (own.residual - twin.residual) / _PROBE
        trace = mass(response * traced)
        misfit = mass(residual * weighted(residual))
        risk = misfit + 2 * TUNING.caution * trace
        least = TUNING.progress * trace + TUNING.stalling * (misfit - chance).relu()
        least = least * (index + 1 - state.best)
        # Where light gathers into points, less noise is fitted, and the gain lies beyond the band.
        share, slack = TUNING.gathering
        gathers = (trace < share * state.fitted) & (risk < state.risk + slack * trace)
        better = ((risk < state.risk - least) | gathers) & (state.left > 0)
        # Momentum makes the risk waver. A plane's steps are cheap, so it is given longer.
        left = (state.left - 1).masked_fill(better, (12 + index) // (3 if len(shape) == 3 else 1))
        best = state.best.masked_fill(better, index + 1)
        lowest = risk.minimum(state.risk).where(better, state.risk)
        return _Trial(best, lowest, left, trace.maximum(state.fitted), own, twin)

    one = torch.ones_like(mass(probe))
    first = _Trial(one, one * torch.inf, one, 0 * one, *map(steps.start, (steps.above, nudged)))
    loop = Loop(most, 0.5, check_every=4)
    state, _ = iterate(step, first, loop, lambda _, state: state.left.flatten(1).amax(1))
    return state.best
