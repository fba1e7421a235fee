"""What the score alone can tell of roll, without any alternation."""

import torch
from torch import Tensor

from ...core.resampling import evenly, linear, taps
from ...regions.patches import Patches, places_of
from ...regions.score import Score
from .poses import Projection, extent, normalised
from .tuning import TUNING, Round

_LONGEST = 7
"""Pixels. A hand is steady only roughly, so longer lines earn no score."""


def significance(gains: Tensor) -> Tensor:
    """The mean over the patches, along the last axis, in standard errors."""
    return gains.mean(-1) / (gains.std(-1) / gains.shape[-1] ** 0.5 + 1e-4)


def shear(patches: Patches, kernel: Tensor) -> Tensor:
    """A score test for roll, in standard errors, `(B,)`.

    Along a smooth path the angle changes with the shift, so roll shears the kernel more and more
    towards the corners. This tests a slight shear against the opposite one, along either axis.
    """
    side, angles = kernel.shape[4], taps(3, kernel)
    slopes = taps(side, kernel) / extent(kernel)[..., None, None]
    planes = linear(torch.cat([slopes, -slopes], 1) - angles[:, None])
    density = kernel * torch.cat(
        torch.broadcast_tensors(planes[..., None], planes[..., None, :]), 1
    )
    kernels = Projection(patches.places, angles, side)(density)
    evidence = Score(patches, side).evidence(kernels)
    return significance(evidence[:, ::2] - evidence[:, 1::2]).abs().amax(1)


def steady_turn(patches: Patches, plan: Round) -> Tensor:
    """The straight path through the poses with the best score, as a start.

    A camera that turns about a point of the frame leaves that point sharp. One kernel is then
    nearly a point too, and alternation from there sees no reason to leave it. Such a path blurs
    each patch along a line, so each patch's score for all lines is looked up.
    """
    steps = taps(2 * _LONGEST + 1, patches.places)
    lines = torch.cartesian_prod(steps, steps)
    # A line is its own reverse, so half of them serve.
    down, across = _exposures(lines[: len(lines) // 2 + 1], _LONGEST + 2).unbind(1)
    table = Score(patches, len(steps)).evidence((down.mT @ across)[None, :, None] / down.shape[1])
    table = torch.cat([table, table.flip(1)[:, 1:]], 1)

    # Pixels by which the roll moves a corner, and by which the centre moves down and across.
    paths = torch.cartesian_prod(steps[_LONGEST + 1 :], steps, steps)
    rows, columns = places_of(patches.places).unbind(2)
    turned = torch.stack([columns, -rows], 2)[:, None]
    moves = paths[:, None, 1:].addcmul(paths[:, None, :1], turned).round()
    row, column = (moves.clamp(-_LONGEST, _LONGEST) + _LONGEST).long().unbind(3)
    scores = table.gather(1, row * len(steps) + column) * (moves.abs().amax(3) <= _LONGEST)
    best = paths[scores.mean(2).argmax(1)]
    turns = _exposures(best[:, 0] / TUNING.gap, plan.planes)
    density = torch.einsum(
        "btp,bth,btw->bphw", turns, *_exposures(best[:, 1:], plan.window).unbind(1)
    )
    return normalised(density[:, None])


def _exposures(moves: Tensor, side: int) -> Tensor:
    """For steady `moves` along one axis, each tap's share at each time, `(..., times, side)`."""
    times = evenly(-0.5, 0.5, 24, moves)
    return linear((moves[..., None] * times)[..., None] - taps(side, moves))
