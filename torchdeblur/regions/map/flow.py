"""Motion about one point of the frame: a zoom or an approach, and a steady turn.

With places as complex numbers, the line at x is z (x − c). A real z runs from the centre c, and an
imaginary one around it. So few numbers also hold where the map alone reads nothing.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import CELL
from ...core.resampling import evenly
from ...operators.shapes import traced
from ...solvers.batch import total
from .features import ANGLES, STRIDE
from .kernels import WINDOW
from .network import LENGTHS, SHARP, STRAIGHT
from .reading import BlurMap

_VOTERS, _STEPS = 10, 11
"""Along each side: the cells that vote, and the centres that are tried at once."""
_SPANS = 0.75, 0.12
"""Shares of the frame: how far the centre is sought from the middle, and then from the best."""
_REACHES = 3.0, 90.0, 21
"""The least and the most pixels of motion at half the frame's diagonal, and how many are tried."""
_PLAIN, _MOST_SHARP = 10, 0.38
"""With over that share of the detail sharp under lines of this length, the frame did not move."""


def flow_of(read: BlurMap, cells: int) -> tuple[Tensor, Tensor]:
    """The likeliest flow's kernels `(B, n, n, WINDOW, WINDOW)`, and its lead `(B,)`.

    That is in mean log-chance where there is motion, over the best single line. Some flow fits
    any two subjects, so it has no lead if the scene between them is sharp.
    """
    votes, (height, width) = _votes(read), (CELL * n for n in read.kinds.shape[2:])

    def square(span: float, count: int) -> Tensor:
        steps = evenly(-span, span, count, votes)
        return torch.complex(width * steps, height * steps[:, None]).flatten()

    least, most = (math.log(2 * n / math.hypot(height, width)) for n in _REACHES[:2])
    sizes = evenly(least, most, _REACHES[2], votes)
    rates = torch.complex(sizes, evenly(0, math.pi / 2, 2, votes)[:, None]).flatten()
    places = square(0.5 - 0.5 / _VOTERS, _VOTERS)
    centre = places.new_zeros(len(votes), 1)
    for span in _SPANS:
        centres = centre + square(span, _STEPS)
        offsets = (places[:, None] - centres[:, None] + 1e-3).log()
        fit, best = votes.gather(2, _classes(offsets[..., None] + rates)).sum(1).max(1, True)
        centre = centres.gather(1, best // len(rates))
    lines = rates[best % len(rates)].exp() * (square(0.5 - 0.5 / cells, cells) - centre)
    lines = lines * (LENGTHS[1] / lines.abs()).clamp_max(1)
    along = lines.view(-1, 1) * evenly(-0.5, 0.5, 2 * WINDOW, votes)
    kernels = traced(WINDOW, along.imag, along.real).view(-1, cells, cells, WINDOW, WINDOW)
    sharp = F.adaptive_avg_pool2d(read.kinds[:, SHARP, None] * read.detail, cells).flatten(1)
    is_still = (sharp * (lines.abs() > _PLAIN)).mean(1) > _MOST_SHARP * read.detail.mean((1, 2, 3))
    return kernels, (fit[:, 0] - votes.sum(1).amax(1)).masked_fill(is_still, 0)


def _votes(read: BlurMap) -> Tensor:
    """`(B, cells, lines)`: each cell's log-chances, times its share of the motion."""
    moved = (read.kinds[:, STRAIGHT:].sum(1, True) * (read.detail + 0.01)).square() + 1e-12
    weights = F.avg_pool2d(moved, STRIDE // CELL, ceil_mode=True)
    votes = read.lines.movedim(3, 1).clamp_min(-8) * weights
    votes, weights = (F.adaptive_avg_pool2d(x, _VOTERS) for x in (votes, weights))
    return (votes / total(weights)).flatten(2).mT


def _classes(logarithms: Tensor) -> Tensor:
    """The map's nearest lines to those with these complex logarithms, in a row for each cell."""
    least, most, count = LENGTHS
    angles = ((logarithms.imag / math.pi + 0.5) * ANGLES).round() % ANGLES
    lengths = (logarithms.real - math.log(least)) * ((count - 1) / math.log(most / least))
    return (angles * count + lengths.round().clamp(0, count - 1)).flatten(2).long()
