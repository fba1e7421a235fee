"""Print as it was photographed: paper is seldom white, and ink seldom black."""

import torch
from torch import Tensor

from ..core.kernels import mass
from ..solvers.batch import ratio
from .problem import Problem

_SURE = 0.02
"""A pixel counts fully if unknown ones give it less than this share of its light."""
_ASTRAY = 0.05
"""Of white. Levels within this are left alone, since a kernel's error moves them as much."""
_FAINTEST = 0.05


def ink_and_contrast(problem: Problem, pattern: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """In each channel, the level of a known pattern's black, and how far its white lies above."""
    blur = problem.convolution
    known = blur.start(known.to(pattern))
    predicted = blur(torch.lerp(torch.full_like(known, 0.5), blur.start(pattern), known))
    weights = problem.masked(1 / (_SURE**2 + blur(1 - known).square()))
    weights, predicted, observed = torch.broadcast_tensors(weights, predicted, problem.observed)
    share = ratio(weights, mass(weights))
    typical, seen = mass(share * predicted), mass(share * observed)
    spread = predicted - typical
    contrast = ratio(mass(share * spread * observed), mass(share * spread.square()))
    ink = seen - contrast * typical
    astray = (ink.abs().maximum((ink + contrast - 1).abs()) > _ASTRAY) & (contrast > _FAINTEST)
    return ink * astray, contrast.where(astray, 1)
