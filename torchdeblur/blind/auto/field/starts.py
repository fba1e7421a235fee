"""The densities from which a level starts, and the one that it hands on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....solvers.batch import along_batch
from ....solvers.driver import State, mapped
from ..tuning import TUNING
from .level import FieldLevel, Marks
from .poses import Poses
from .tomography import from_streaks


class Lead(NamedTuple):
    """The best density of a level, its `marks`, and its `record` of scores at all levels so far."""

    poses: Poses
    marks: Marks
    record: Tensor


def starts_of(
    level: FieldLevel, kernel: Tensor, coarser: Lead | None, promising: Tensor
) -> list[tuple[Poses, Tensor]]:
    """Densities with their records: the single kernel, the coarser level's lead, and the streaks'.

    Levels double in cost, so only the coarse ones try several. The others keep to a lead that is
    `promising`.
    """
    contested = min(level.shape) <= TUNING.contested
    fresh = Poses.without_roll(kernel, level.shape).without_knots(TUNING.knot)
    nothing = torch.zeros_like(fresh.step).flatten()
    starts = [(fresh, nothing)]
    if coarser is not None:
        carried = coarser.poses.enlarged(level.side, level.shape)
        record = TUNING.field_seniority * coarser.record.relu()
        own = carried.without_knots(TUNING.knot) if level.depth > 1 else carried, record
        if contested:
            starts += [own, (carried.without_knots(TUNING.hard_knot), record)]
        else:
            starts = [either(promising, own, starts[0])]
    if level.streaks is not None:
        fitted = from_streaks(level.streaks, level.shape)
        rival = nothing if contested else level.agreed(starts[0][0]).mean(1)
        clear = level.agreed(fitted).mean(1) > rival + TUNING.clear_agreement
        if not contested:
            return [either(clear, (fitted, nothing), starts[0])]
        if clear.any():
            starts.append((fitted, nothing.masked_fill(~clear, -torch.inf)))
    return starts


def either(condition: Tensor, one: State, other: State) -> State:
    """For each image, the first where the `condition` holds and else the other."""
    return mapped(lambda a, b: a.where(along_batch(condition, a), b), one, other)


def best_of(leads: list[Lead]) -> Lead:
    first = torch.stack([lead.record for lead in leads]).argmax(0)
    images = torch.arange(len(first), device=first.device)
    return mapped(lambda *parts: torch.stack(parts)[first, images], *leads)
