"""The map from near and from afar.

A smaller copy shows a disk that is too wide for the map. It also shows a shake under grain and the
streaks of lights, which pass for sharp from near.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.branches import either
from ...regions.map.network import DISK, STRAIGHT
from ...regions.map.reading import BlurMap, blur_map, pitch_for
from ...solvers.batch import mean
from .intent import Intent, intent_of, is_shading
from .tuning import TUNING


class Survey(NamedTuple):
    """Of each picture.

    Attributes:
        read: Its map.
        intent: What is to go, by both maps.
        far: The smaller copy's map and intent, unless the picture is too small for one.
        is_wide: Whether that shows a wide defocus, `(B,)`.
    """

    read: BlurMap
    intent: Intent
    far: tuple[BlurMap, Intent] | None
    is_wide: Tensor


@torch.no_grad()
def survey_of(grey: Tensor, may_be_meant: bool) -> Survey:
    read, shape = blur_map(grey), grey.shape[2:]
    near = intent_of(read, may_be_meant)
    if min(shape) < TUNING.smallest_map * TUNING.farther * pitch_for(shape):
        return Survey(read, near, None, torch.zeros_like(near.blurred))
    far = blur_map(grey, TUNING.farther)
    afar, detail = intent_of(far, may_be_meant), far.detail
    wide = far.kinds[:, DISK, None] * far.wider_than(TUNING.widest / TUNING.farther)
    is_wide, is_shaken = (
        (mean(cells * detail) > least * mean(detail)).flatten()
        for cells, least in ((wide, 0.5), (far.kinds[:, STRAIGHT:].sum(1, True), TUNING.shaken))
    )
    curved, disks = either(is_wide, (afar.curved, afar.disks), (near.curved, near.disks))
    content = near.content.minimum(afar.content).where(is_shaken, near.content)
    blurred = near.blurred | (is_shaken & ~is_shading(read, content))
    intent = near._replace(blurred=blurred, content=content, curved=curved, disks=disks)
    return Survey(read, intent, (far, afar), is_wide)
