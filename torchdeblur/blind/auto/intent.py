"""Which blur of a picture is to go, by its map.

Motion is never meant. Defocus is meant if a good part of the picture is in focus.
"""

from typing import NamedTuple

from torch import Tensor

from ...core.pixels import box_mean, dilated
from ...regions.map.network import CURVED, DISK, SHARP, SOFT, STRAIGHT
from ...regions.map.reading import BlurMap
from ...solvers.batch import mean, peak, ratio, total
from .tuning import TUNING


class Intent(NamedTuple):
    """Of each picture. Shares are of its detail, `(B,)`, and cells are the map's.

    Attributes:
        blurred: Whether enough of it has a blur that is to go.
        wanted: One in the cells that surely have.
        subject: One in the cells of a sharp part, before a blurred rest.
        content: The share that is sharp, or meant to be soft.
        curved: The share of the blur that is no line and no disk.
        disks: The share of it that is defocus with a rim, which nothing else passes for.
    """

    blurred: Tensor
    wanted: Tensor
    subject: Tensor
    content: Tensor
    curved: Tensor
    disks: Tensor


def intent_of(read: BlurMap, may_be_meant: bool) -> Intent:
    def share(cells: Tensor, weights: Tensor = read.detail) -> Tensor:
        return ratio(total(cells * weights), total(weights))

    kinds = box_mean(read.kinds)
    sharp, curved = kinds[:, SHARP, None], kinds[:, CURVED, None]
    moved, missed = kinds[:, STRAIGHT, None] + curved, kinds[:, DISK, None] + kinds[:, SOFT, None]
    # By its area too, since a caption has much detail and little of that.
    focus = share(sharp > 0.5, read.detail + TUNING.flat_weight)
    missed, disks = (
        x * ((focus < TUNING.in_focus) | (not may_be_meant)) for x in (missed, kinds[:, DISK, None])
    )
    unmeant = moved + missed
    # In a part of the picture, a motion of a few pixels cannot be told from a soft lens.
    moved = moved * read.longer_than(TUNING.least_motion)
    wanted = (moved + missed > TUNING.sure).to(sharp)
    blurred = (share(wanted) > TUNING.least_blurred) | (share(unmeant) > TUNING.all_blurred)
    # A small subject is sure only as a whole, since the scene shows through its edges.
    cells, least = TUNING.small_subject
    blurred = blurred | (peak(box_mean(moved.square() * read.detail, cells)) > least)
    content = 1 - share(unmeant).flatten()
    blurred = (blurred.flatten() & ~is_shading(read, content)) | (not may_be_meant)
    subject = dilated((sharp > TUNING.sure).to(sharp), 3)
    subject = subject * (share(sharp > TUNING.sure) > TUNING.least_subject)
    curved, disks = (ratio(share(x), share(unmeant)).flatten() for x in (curved, disks))
    return Intent(blurred, wanted, subject, content, curved, disks)


def is_shading(read: BlurMap, content: Tensor) -> Tensor:
    """Whether a picture has little detail, and so much of it sharp that the rest is no blur."""
    return (mean(read.detail).flatten() < TUNING.shaded[0]) & (content > TUNING.shaded[1])
