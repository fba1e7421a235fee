"""Motion about one point of the frame: a zoom or an approach, and a steady turn.

With places as complex numbers, the line at x is z (x − c). A real z runs from the centre c, and an
imaginary one around it. These few numbers also hold where the map alone reads nothing.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import CELL
from ...core.resampling import evenly
from ...operators.shapes import traced
from .features import ANGLES, STRIDE
from .kernels import WINDOW
from .network import LENGTHS, STRAIGHT
from .reading import BlurMap

_VOTERS, _STEPS = 10, 11
"""Along each side: the cells that vote, and the centres that are tried at once."""
_SPANS = 0.75, 0.12
"""Shares of the frame: how far the centre is sought from the middle, and then from the best."""
_REACHES = 3.0, 90.0, 21
"""The lines that are tried at half the frame's diagonal from the centre, in pixels."""


def flow_of(read: BlurMap, cells: int) -> tuple[Tensor, Tensor]:
    """The likeliest flow's kernels `(B, n, n, WINDOW, WINDOW)`, and its lead `(B,)`.

    That is in mean log-chance where there is motion, over the best single line.
    """
    moved = (read.kinds[:, STRAIGHT:].sum(1, True) * (read.detail + 0.01)).square()
    weights = F.avg_pool2d(moved, STRIDE // CELL, ceil_mode=True)
    votes = F.adaptive_avg_pool2d(read.lines.movedim(3, 1).clamp_min(-8) * weights, _VOTERS)
    votes = (
        votes.flatten(2).mT / F.adaptive_avg_pool2d(weights, _VOTERS).sum((1, 2, 3))[:, None, None]
    )
    height, width = (CELL * n for n in read.kinds.shape[2:])

    def square(span: float, count: int) -> Tensor:
        steps = evenly(-span, span, count, votes)
        return torch.complex(width * steps, height * steps[:, None]).flatten()

    least, most, count = LENGTHS
    rates = evenly(*map(math.log, _REACHES[:2]), _REACHES[2], votes) - math.log(
        math.hypot(height, width) / 2
    )
    places, centre = square(0.5 - 0.5 / _VOTERS, _VOTERS), 0 * square(0, 1).expand(len(votes), 1)
    for span in _SPANS:
        centres = centre + square(span, _STEPS)
        offsets = (places[:, None] - centres[:, None] + 1e-3).log()[..., None, None]
        turns = evenly(0.5, 1, 2, votes)[:, None]
        angles = ((offsets.imag / math.pi + turns) * ANGLES).round() % ANGLES
        lengths = (offsets.real + rates - math.log(least)) * ((count - 1) / math.log(most / least))
        classes = angles * count + lengths.round().clamp(0, count - 1)
        fit, best = votes.gather(2, classes.flatten(2).long()).sum(1).max(1, True)
        centre = centres.gather(1, best // (2 * len(rates)))
    z = torch.polar(rates[best % len(rates)].exp(), (best // len(rates) % 2).to(fit) * math.pi / 2)
    lines = z * (square(0.5 - 0.5 / cells, cells) - centre)
    lines = lines * (most / lines.abs()).clamp_max(1)
    along = lines.view(-1, 1) * evenly(-0.5, 0.5, 2 * WINDOW, votes)
    kernels = traced(WINDOW, along.imag, along.real).view(-1, cells, cells, WINDOW, WINDOW)
    return kernels, fit[:, 0] - votes.sum(1).amax(1)
