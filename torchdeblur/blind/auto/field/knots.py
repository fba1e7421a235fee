"""Alternation heaps a path's mass into a knot wherever texture passes for sharp.

The spectrum has no such leaning, so it can share the mass out again along the path that was found.
It would also fit the scene's own spectrum, so it is asked only about a knot.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ....terms.autodiff import slope
from ...kernel_step import project
from ..tuning import TUNING
from .level import Driver, FieldLevel
from .poses import Poses
from .starts import Lead, either


def untied(level: FieldLevel, lead: Lead, drive: Driver) -> Poses:
    """The lead's poses, without their knot if the spectrum is plainly against it."""
    # Without clear roll, the haze around a knot may be the scene's echoes and no path.
    knotted = (lead.marks.haze > TUNING.knotted) & (lead.marks.variation > TUNING.clear_variation)
    if not knotted.any():
        return lead.poses
    poses = level.alternated(_reweighed(level, lead.poses), TUNING.untying_steps, drive)
    gains = level.marks(poses).evidence > lead.marks.evidence + TUNING.untying_gain
    return either(knotted & gains, poses, lead.poses)


@torch.no_grad()
def _reweighed(level: FieldLevel, poses: Poses) -> Poses:
    """Without the knot, after an ascent of the evidence in the logarithm of each pose's share."""

    def evidence(density: Tensor) -> Tensor:
        return level.evidence(Poses(density, poses.step).local(level.patches.places))

    density = poses.without_knots(TUNING.knot).density
    density = project(density + TUNING.untying_spread * F.avg_pool2d(density, 3, 1, 1))
    for pace in TUNING.untying_paces:
        density = project(density * (pace * slope(evidence, density).sign()).exp())
    return poses._replace(density=density)
