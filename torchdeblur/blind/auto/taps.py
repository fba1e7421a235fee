"""Sparse taps: only those stay that stand out of the kernel step's error."""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.pixels import dilated
from ...solvers.batch import mean, ratio
from ..islands import without_islands
from ..kernel_step import project
from .tuning import TUNING
from .window import typical_tap


class Doubt(NamedTuple):
    """How far the kernel step can be trusted.

    Attributes:
        slope: The gradient of its bare least squares at the present taps.
        energy: The edges' sum of squares.
        error: The standard error of a tap.
    """

    slope: Tensor
    energy: Tensor
    error: Tensor


def shrinkage(
    doubt: Doubt, taps: Tensor, allowed: Tensor, strictness: Tensor, depth: int
) -> Tensor:
    """The weight of each tap's L1 penalty. The taps are a kernel, or a density with its planes."""
    slope, energy, error = doubt
    # No tap is negative, so the pulls that way show how far the scene alone moves a tap.
    against = mean(slope.relu().square() * (taps == 0))
    error = error + TUNING.echo * ratio((against + TINY**2).sqrt(), energy)
    error = error / (1 + (TUNING.relief * _neighbours(taps) / error).square())
    lenient, strict = TUNING.significance
    significance = lenient + (strict - lenient) * strictness
    sparsity = (depth > 0) * strictness * TUNING.sparsity[depth >= TUNING.coarse_depth]
    return energy * (significance * error + sparsity / max(taps.shape[2:]) + (1 - allowed))


def pruned(taps: Tensor, before: Tensor, refining: bool) -> Tensor:
    """Judged against the typical tap, and not the peak, faint trails survive."""
    side, typical = max(taps.shape[2:]), typical_tap(before)
    # A density spreads a path over its planes.
    spread = typical / typical_tap(before.sum(1, keepdim=True)) if taps.shape[1] > 1 else 1
    least = spread / side
    faint = TUNING.faint_tap * typical.clamp_min(least)
    if not refining:
        return project(taps, faint)
    # Fainter taps count too, but only along the path: elsewhere they are noise.
    path = dilated(_neighbours(taps.detach()), 3) > faint
    return project(taps * path, TUNING.faint_tap * typical.clamp_min(TUNING.refined_tap * least))


def overshot(taps: Tensor, before: Tensor, index: int, steps: int) -> Tensor:
    """Alternation creeps away from no blur, so each middle step is carried on beyond its end."""
    return project(before.lerp(taps, 1 + TUNING.overshoot)) if 0 < index < steps - 2 else taps


def without_specks(kernels: Tensor) -> Tensor:
    """A long path has faint stretches that break into parts, each a small share of the whole."""
    speck = TUNING.speck * typical_tap(kernels.detach())
    return without_islands(kernels, speck.clamp_max(TUNING.island))


def without_knots(kernels: Tensor, most: float) -> Tensor:
    """With the taps cut off at `most` times the typical one."""
    return project(kernels.minimum(most * typical_tap(kernels)))


def _neighbours(taps: Tensor) -> Tensor:
    near = F.avg_pool2d(F.pad(taps, (1,) * 4), 3, 1)
    if taps.shape[1] == 1:
        return near
    padded = F.pad(near, (0, 0, 0, 0, 1, 1))
    return near + padded[:, 2:] + padded[:, :-2]
