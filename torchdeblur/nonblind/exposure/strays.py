"""Hot and dead pixels and drawn rims, which no blur explains and which would ring."""

from dataclasses import replace

from ...camera.levels import far_strays
from ...camera.rims import rims
from ...core.pixels import fill_holes
from ...solvers.batch import peak, readable, total
from ..problem import Problem
from .tuning import TUNING


def without_strays(problem: Problem) -> Problem:
    """With them masked, unless under this kernel a star would be as lone."""
    kernel, measured = problem.convolution.kernel, problem.measured
    strays = far_strays(problem.observed, measured.lowest, measured.highest)
    strays = strays | rims(problem.observed, measured.highest - measured.lowest)
    strays = strays & (peak(kernel) < TUNING.tightest_kernel * total(kernel) / kernel.shape[1])
    if readable(strays) and not strays.any():
        return problem
    mask = problem.masked((~strays).to(kernel.dtype))
    return replace(problem, images=fill_holes(problem.observed, mask), mask=mask)
