"""The lesson of the map: the cross-entropy of each cell's kind, line and disk."""

import math
from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from pictures import picture
from scenes import Scenes
from streams import Pool, mirrored, stacked, streamed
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
_USES, _POOL = 6, 200
"""How often a picture is seen, and how many batches are kept."""


def _classes(size: Tensor, least: float, most: float, count: int) -> Tensor:
    """The shares of the two classes that each size lies between."""
    place = (size.clamp(least, most) / least).log() * ((count - 1) / math.log(most / least))
    return linear(place[..., None] - torch.arange(count, device=size.device))


def _example(scenes: Scenes) -> tuple[Tensor, ...]:
    """A picture, the small cells' shares of the kinds, the large ones' labels, and what is sure."""
    seen, _, labels, sure, *_ = picture(scenes, *KINDS)
    # A cell with anything sharp in it must not be called blurred.
    kinds = F.one_hot(labels[0, ::2, ::2].long(), 5).movedim(2, 0).float()
    places = slice(STRIDE // 4, None, STRIDE // 2)
    seen = seen[None] / seen.max().clamp_min(0.05)
    return (
        seen,
        F.avg_pool2d(kinds, CELL // 2),
        labels[:, places, places],
        sure[None, ::CELL, ::CELL],
    )


def lesson(
    network: MapNetwork, scenes: Scenes, device: torch.device, batch: int, workers: int
) -> Iterator[Tensor]:
    pool = Pool(_POOL * batch, device)
    fresh = partial(stacked, partial(_example, scenes), math.ceil(batch / _USES))
    for examples in streamed(fresh, workers):
        pool.add(examples)
        if pool.count < 4 * batch:
            continue
        parts, is_turned, flips = mirrored(pool.drawn(batch))
        seen, shares, labels, sure = parts
        (kind, size, angle), sure = labels.unbind(1), sure[:, 0]
        angle = (math.pi / 2 - angle if is_turned else angle) * (-1) ** flips
        kinds, lines, disks = (x.float() for x in network.read(curvatures(seen), spectra(seen)))
        loss = (F.cross_entropy(kinds, shares, reduction="none") * sure).mean()

        coarse = sure[:, ::2, ::2]
        turn = (angle[..., None] / math.pi + 0.5) * ANGLES - torch.arange(ANGLES, device=device)
        turn = linear((turn + ANGLES / 2) % ANGLES - ANGLES / 2)
        moved = ((kind == STRAIGHT) + 0.3 * (kind == CURVED)) * coarse
        line = (turn * moved[..., None])[..., None] * _classes(size, *LENGTHS)[..., None, :]
        disk = _classes(size, *SIZES) * (((kind == DISK) | (kind == SOFT)) * coarse)[..., None]
        for logits, wanted, weight in (lines.flatten(3), line.flatten(3), 0.6), (disks, disk, 1.2):
            wanted = F.avg_pool2d(wanted.movedim(3, 1), 2).movedim(1, 3)
            loss = loss - weight * (wanted * logits.log_softmax(3)).sum(3).mean()
        yield loss
