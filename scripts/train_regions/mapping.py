"""The lesson of the map: the cross-entropy of each cell's kind, line and disk."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from pictures import picture
from scenes import Scenes
from torch import Tensor

from torchdeblur.core.pixels import CELL
from torchdeblur.core.resampling import linear
from torchdeblur.regions.map.features import ANGLES, STRIDE, curvatures, spectra
from torchdeblur.regions.map.network import (
    CURVED,
    DISK,
    LENGTHS,
    SHARP,
    SIZES,
    SOFT,
    STRAIGHT,
    MapNetwork,
)

KINDS = *[SHARP] * 6, *[DISK] * 4, SOFT, *[STRAIGHT] * 4, *[CURVED] * 3


def _classes(size: Tensor, least: float, most: float, count: int) -> Tensor:
    """The shares of the two classes that each size lies between."""
    place = (size.clamp(least, most) / least).log() * ((count - 1) / math.log(most / least))
    return linear(place[..., None] - torch.arange(count, device=size.device))


def lesson(
    network: MapNetwork, scenes: Scenes, device: torch.device, batch: int
) -> Iterator[Tensor]:
    while True:
        seen, _, labels, sure, *_ = zip(
            *(picture(scenes, *KINDS) for _ in range(batch)), strict=True
        )
        seen, labels, sure = (torch.stack(x).to(device) for x in (seen, labels, sure))
        seen = (seen / seen.amax((1, 2), keepdim=True).clamp_min(0.05))[:, None]
        kinds, lines, disks = (x.float() for x in network.read(curvatures(seen), spectra(seen)))
        # A cell with anything sharp in it must not be called blurred.
        shares = F.avg_pool2d(
            F.one_hot(labels[:, 0, ::2, ::2].long(), 5).movedim(3, 1).float(), CELL // 2
        )
        kind, size, angle = labels[
            :, :, STRIDE // 4 :: STRIDE // 2, STRIDE // 4 :: STRIDE // 2
        ].unbind(1)
        sure, coarse = sure[:, ::CELL, ::CELL], sure[:, :: STRIDE // 2, :: STRIDE // 2]
        loss = (F.cross_entropy(kinds, shares, reduction="none") * sure).mean()

        turn = (angle[..., None] / math.pi + 0.5) * ANGLES - torch.arange(ANGLES, device=device)
        turn = linear((turn + ANGLES / 2) % ANGLES - ANGLES / 2)
        moved = ((kind == STRAIGHT) + 0.3 * (kind == CURVED)) * coarse
        line = (turn * moved[..., None])[..., None] * _classes(size, *LENGTHS)[..., None, :]
        disk = _classes(size, *SIZES) * (((kind == DISK) | (kind == SOFT)) * coarse)[..., None]
        for logits, wanted, weight in (lines.flatten(3), line.flatten(3), 0.6), (disks, disk, 1.2):
            wanted = F.avg_pool2d(wanted.movedim(3, 1), 2).movedim(1, 3)
            loss = loss - weight * (wanted * logits.log_softmax(3)).sum(3).mean()
        yield loss
