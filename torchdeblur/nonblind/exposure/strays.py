"""Hot and dead pixels and drawn rims, which no blur explains and which would ring."""

from dataclasses import replace

from torch import Tensor

from ...camera.levels import far_strays
from ...camera.observation import Observation
from ...camera.rims import rims
from ...core.pixels import fill_holes
from ...operators.general import General
from ...solvers.batch import peak, readable, total
from ..problem import Problem
from .tuning import TUNING


def strays_of(observation: Observation, kernel: Tensor) -> Tensor:
    """Where they are, unless under this kernel a star would be as lone."""
    images, measured = observation.images, observation.measured
    strays = far_strays(images, measured.lowest, measured.highest)
    strays = strays | rims(images, measured.highest - measured.lowest)
    return strays & (peak(kernel) < TUNING.tightest_kernel * total(kernel) / kernel.shape[1])


def without_strays(problem: Problem) -> Problem:
    """With them masked."""
    if isinstance(problem.blur, General):
        return problem
    strays = strays_of(problem, problem.blur.kernel)
    if readable(strays) and not strays.any():
        return problem
    mask = problem.masked((~strays).to(problem.images))
    return replace(problem, images=fill_holes(problem.observed, mask), mask=mask)
