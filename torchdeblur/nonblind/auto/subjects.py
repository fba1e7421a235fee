"""What is kept of the work of the subject's network."""

import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import CELL, box_mean, dilated, resize
from ...regions.map.reading import pitch_for
from ...solvers.batch import peak
from .tuning import TUNING


def of_subjects(read: Tensor, points: Tensor, change: Tensor) -> Tensor:
    """The logits, from those that the judge `read`, the field's `points` and the grey `change`.

    Near the lines, points only count against a cell, since the map often misses a head or a limb.
    """
    read, covered = box_mean(read), points < 0.5
    # Of a thin subject it is never sure, so the doubt is less if nothing else is surer.
    doubt = (peak(read * covered) - TUNING.subject_margin).clamp(0, TUNING.subject_doubt)
    logits = (read - doubt - TUNING.subject_doubt * points).minimum(_regained(change, covered))
    reach = round(TUNING.subject_reach * min(change.shape[2:]) / CELL)
    return logits.masked_fill(dilated(1 - points, 2 * reach + 1) < 0.01, -9)


def _regained(change: Tensor, covered: Tensor) -> Tensor:
    """The logits that a cell or a neighbour gained fine detail, on the network's copy.

    A soft background can pass for a moving one. But a subject is in focus, and so it does gain.
    """
    pitch, (level, share) = pitch_for(change.shape[2:]), TUNING.regained
    change = resize(change, [round(n / pitch) for n in change.shape[2:]])
    fine = F.avg_pool2d((change - box_mean(change)).square(), CELL, ceil_mode=True)
    fine = resize(dilated(box_mean(fine), 3), covered.shape[2:]) + 1e-12
    return 2 * (fine / (share**2 * peak(fine * covered)).clamp(1e-10, level**2)).log()
