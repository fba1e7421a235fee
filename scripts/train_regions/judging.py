"""The lesson of the judge: the error of the blend in decibels, and the gains that it foretells."""

import time
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from streams import Pool, mirrored
from torch import Tensor

from torchdeblur.core.pixels import CELL, box_mean, dilated
from torchdeblur.regions.judge.network import JudgeNetwork, Reader, share_of, vote, voters_in
from torchdeblur.regions.map.features import curvatures, detail_in

_UNSEEN = 0.006
"""An error of this share of white is as good as none."""
_CAUTION = 0.7
"""A loss counts this much more than a gain."""
_MEDDLING = 0.1
"""What it costs to change a sharp cell, even unseen: that takes its grain."""
_FOOLED = 5
"""A still cell that passes for a subject counts as this many of a subject's that are missed."""
_BETTER = 0.08
"""The fall in the error's logarithm at which a picture has got better: a third of a decibel."""


def _errors(difference: Tensor) -> Tensor:
    """Around each cell."""
    squares = F.avg_pool2d(difference.square(), CELL)
    return box_mean(squares) + _UNSEEN**2


def lesson(
    network: JudgeNetwork | Reader, folder: Path, device: torch.device, batch: int, capacity: int
) -> Iterator[Tensor]:
    pool, known = Pool(capacity, device), set()
    loss = _subjects_loss if isinstance(network, Reader) else _loss
    while True:
        # More trials may still be arriving.
        for file in set(folder.glob("[!.]*.pt")) - known:
            pool.add(torch.load(file, weights_only=True, mmap=True))
            known.add(file)
        if not known:
            time.sleep(1)
        for _ in range(100 if known else 0):
            yield loss(network, *mirrored(pool.drawn(batch))[0])


def _blend_loss(
    logits: Tensor, change: Tensor, wanted: Tensor, still: Tensor, wariness: float
) -> tuple[Tensor, list[Tensor]]:
    """Of keeping so much of the change; and how the error then falls, locally and as a whole."""

    def falls(share: Tensor) -> list[Tensor]:
        blend = change * F.interpolate(share, change.shape[2:], mode="bilinear")
        old, new = _errors(wanted), _errors(blend - wanted)
        return [(old / new).log(), (old.mean((1, 2, 3)) / new.mean((1, 2, 3))).log()]

    # Without the flat ends, so that no logit is left without a gradient.
    share = logits.sigmoid()
    loss = sum((wariness * _CAUTION * (-fall).relu() - fall).mean() for fall in falls(share))
    loss = loss + wariness * _MEDDLING * (share * still).mean()
    return 2 * loss, falls(share_of(logits.detach()))


def _forecast_loss(read: Tensor, detail: Tensor, local: Tensor, whole: Tensor) -> Tensor:
    gains = (F.smooth_l1_loss(read[:, 1:2], local, reduction="none", beta=0.5) * detail).mean()
    better = ((whole - _BETTER) / _BETTER * 3).sigmoid()
    return gains + 0.3 * F.binary_cross_entropy_with_logits(vote(read, voters_in(detail)), better)


def _loss(network: JudgeNetwork, pictures: Tensor, cells: Tensor) -> Tensor:
    seen, linear, change, wanted = pictures.split(1, 1)
    (told, sharp, sure), crispness = cells.split([7, 1, 1], 1), curvatures(seen)
    before = network.before(seen, crispness, linear, told).float()
    after, detail = network.after(seen, crispness, change, told).float(), detail_in(crispness)
    loss, falls = _blend_loss(after[:, :1], change, wanted, sharp * sure, 1)
    sharpness = F.binary_cross_entropy_with_logits(before[:, :1], sharp, sure * (0.3 + detail))
    return loss + 2 * sharpness + sum(_forecast_loss(x, detail, *falls) for x in (before, after))


def _subjects_loss(reader: Reader, pictures: Tensor, cells: Tensor) -> Tensor:
    """It also tells what moved, where anything changed. The blend alone leaves its odds flat."""
    seen, _, change, wanted = pictures.split(1, 1)
    (told, sharp, sure), crispness = cells.split([7, 1, 1], 1), curvatures(seen)
    read = reader(seen, crispness, change, told).float()
    loss, falls = _blend_loss(read[:, :1], change, wanted, sharp * sure, 2)
    still, energy = -dilated(-sharp, 3), F.avg_pool2d(change.square(), CELL)
    weights = (1 - sharp + _FOOLED * still * sure) * energy / (energy + _UNSEEN**2)
    moved = F.binary_cross_entropy_with_logits(read[:, :1], 1 - still, weights)
    return loss + 2 * moved + _forecast_loss(read, detail_in(crispness), *falls)
