"""What is kept of the subject's network's work, by the judge's reader and by what a subject is.

That reader sees only a cell's surroundings, in which a still thing that is a little soft can pass
for a moving one. But a subject is in focus, so it regains fine detail, and it hangs together.
"""

import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import CELL, box_mean, dilated, resize
from ...regions.map.reading import pitch_for
from ...solvers.batch import peak
from .tuning import TUNING

_NEVER = -9.0
"""A logit at which nothing is kept."""


def of_subjects(read: Tensor, points: Tensor, change: Tensor) -> Tensor:
    """The logits, from those that were `read`, the field's `points` and the grey `change`.

    Near the lines, points only count against a cell, since the map often misses a head or a limb.
    """
    read, beside, pitch = box_mean(read), points > 0.5, pitch_for(change.shape[2:])
    surest = peak(read.masked_fill(beside, _NEVER))
    # Of a thin subject it is never sure, so the doubt is less if nothing else is surer.
    doubt = (surest - TUNING.subject_margin).clamp(0, TUNING.subject_doubt)
    logits = read - doubt - TUNING.subject_doubt * points
    logits = logits.minimum(_regained(change, beside, pitch))
    reach = round(TUNING.subject_reach * min(change.shape[2:]) / CELL)
    logits = logits.masked_fill(dilated(1 - points, 2 * reach + 1) < 0.01, _NEVER)
    return _attached(logits, ~beside & (read > surest - TUNING.subject_core), round(pitch))


def _regained(change: Tensor, beside: Tensor, pitch: float) -> Tensor:
    """The logits that a cell or a neighbour gained fine detail, on the network's copy."""
    change = resize(change, [round(n / pitch) for n in change.shape[2:]])
    fine = F.avg_pool2d((change - box_mean(change)).square(), CELL, ceil_mode=True)
    fine = resize(dilated(box_mean(fine), 3), beside.shape[2:]) + 1e-12
    level, share = TUNING.regained
    return 2 * (fine / (share**2 * peak(fine * ~beside)).clamp(1e-10, level**2)).log()


def _attached(logits: Tensor, core: Tensor, stride: int) -> Tensor:
    """Each cell's logit, or the least on its best way to the `core`, in a limb's strides."""
    reached = logits.masked_fill(~core, _NEVER)
    for _ in range(TUNING.subject_limb):
        reached = dilated(reached, 2 * stride + 1).minimum(logits)
    return reached
