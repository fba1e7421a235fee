"""Steady motion with roll, whose three parameters the evidence can search outright.

A camera that turns about a point of the frame leaves that point sharp. The single kernel is then
nearly a point too, and alternation from there sees no reason to leave it.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ....operators.shapes import traced
from ...kernel_step import project
from ..tuning import TUNING
from .level import FieldLevel
from .poses import Poses, turned


@torch.no_grad()
def likeliest_sweep(level: FieldLevel) -> Poses:
    """The straight path through the poses that the patches' spectra bear out best.

    It blurs each patch along a line, so each patch's evidence for all lines is looked up.
    """
    places, longest = level.patches.places, TUNING.longest_sweep
    steps = torch.arange(-longest, longest + 1, device=places.device).to(places)
    # Pixels down and across at the centre, and pixels by which the roll moves a corner.
    sweeps = torch.cartesian_prod(steps, steps, steps[longest + 1 :])
    rolls = sweeps[:, 2:] * 2 / math.hypot(*level.shape)
    lines = sweeps[:, :2] + rolls * turned(places).flatten(0, 1)[:, None, None]
    scores = F.grid_sample(
        _line_evidence(level, steps), lines.flip(3) / longest, "bilinear", "border", True
    )
    scores = scores[:, :, 0].masked_fill(lines.abs().amax(3) > longest, 0)
    return _density(sweeps[level.patches.by_image(scores).mean(1).argmax(1)], level)


def _line_evidence(level: FieldLevel, steps: Tensor) -> Tensor:
    """Each patch's evidence for the lines that go so many `steps` down and across."""
    # A line is its own reverse, so half of them serve.
    lines = torch.cartesian_prod(steps, steps)[: len(steps) ** 2 // 2 + 1]
    kernels = traced(len(steps) // 2 + 2 | 1, *_along(lines).unbind(1))[:, 0]
    half = level.evidence(kernels.expand(len(level.patches.light.image), -1, -1, -1))
    return torch.cat([half, half.flip(1)[:, 1:]], 1).view(-1, 1, len(steps), len(steps))


def _density(sweeps: Tensor, level: FieldLevel) -> Poses:
    blank = Poses.without_roll(sweeps.new_zeros(len(sweeps), 1, *[level.side] * 2), level.shape)
    down, across, roll = _along(sweeps).unbind(1)
    shares = [
        (1 - (path[..., None] - torch.arange(n, device=path.device) + n // 2).abs()).relu()
        for path, n in zip(
            (roll / TUNING.plane_gap, down, across), blank.density.shape[1:], strict=True
        )
    ]
    return blank._replace(density=project(torch.einsum("btp,bth,btw->bphw", *shares)))


def _along(moves: Tensor) -> Tensor:
    return moves[..., None] * torch.linspace(-0.5, 0.5, 32, device=moves.device).to(moves)
