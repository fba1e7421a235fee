"""The lesson of the judge: the error of the blend in decibels, and the gains that it foretells."""

import time
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from streams import Pool, mirrored
from torch import Tensor

from torchdeblur.core.pixels import CELL, box_mean
from torchdeblur.regions.judge.network import JudgeNetwork, share_of, vote, voters_in
from torchdeblur.regions.map.features import curvatures, detail_in

_UNSEEN = 0.006
"""An error of this share of white is as good as none."""
_CAUTION = 0.7
"""A loss counts this much more than a gain."""
_MEDDLING = 0.1
"""What it costs to change a sharp cell, even unseen: that takes its grain."""
_BETTER = 0.08
"""The fall in the error's logarithm at which a picture has got better: a third of a decibel."""


def _errors(difference: Tensor) -> Tensor:
    """Around each cell."""
    squares = F.avg_pool2d(difference.square(), CELL)
    return box_mean(squares) + _UNSEEN**2


def lesson(
    network: JudgeNetwork, folder: Path, device: torch.device, batch: int, capacity: int
) -> Iterator[Tensor]:
    pool, known = Pool(capacity, device), set()
    while True:
        # More trials may still be arriving.
        for file in set(folder.glob("[!.]*.pt")) - known:
            pool.add(torch.load(file, weights_only=True, mmap=True))
            known.add(file)
        if not known:
            time.sleep(1)
        for _ in range(100 if known else 0):
            yield _loss(network, *mirrored(pool.drawn(batch))[0])


def _loss(network: JudgeNetwork, pictures: Tensor, cells: Tensor) -> Tensor:
    (seen, linear, change, wanted), (told, sharp, sure) = (
        pictures.split(1, 1),
        cells.split([7, 1, 1], 1),
    )
    crispness = curvatures(seen)
    detail = detail_in(crispness)
    before = network.before(seen, crispness, linear, told).float()
    after = network.after(seen, crispness, change, told).float()

    def falls(share: Tensor) -> tuple[Tensor, Tensor]:
        blend = change * F.interpolate(share, seen.shape[2:], mode="bilinear")
        old, new = _errors(wanted), _errors(blend - wanted)
        return (old / new).log(), (old.mean((1, 2, 3)) / new.mean((1, 2, 3))).log()

    # Without the flat ends, so that no logit is left without a gradient.
    local, whole = falls(after[:, :1].sigmoid())
    loss = (_CAUTION * (-local).relu() - local).mean() + (_CAUTION * (-whole).relu() - whole).mean()
    loss = loss + _MEDDLING * (after[:, :1].sigmoid() * sharp * sure).mean()
    local, whole = falls(share_of(after[:, :1].detach()))
    loss = (
        2 * loss
        + F.binary_cross_entropy_with_logits(before[:, :1], sharp, sure * (0.3 + detail)) * 2
    )
    for read in before, after:
        loss = (
            loss
            + (F.smooth_l1_loss(read[:, 1:2], local, reduction="none", beta=0.5) * detail).mean()
        )
        better = ((whole - _BETTER) / _BETTER * 3).sigmoid()
        loss = loss + 0.3 * F.binary_cross_entropy_with_logits(
            vote(read, voters_in(detail)), better
        )
    return loss
