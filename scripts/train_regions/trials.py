"""Restorations for the judge to learn from, under kernels that are right, or wrong in some way."""

import math
import random
from typing import NamedTuple

import torch
import torch.nn.functional as F
from kernels import centred, estimated, log_uniform
from pictures import Blur, Picture, chance, picture
from scenes import SIDE, Scenes
from torch import Tensor

import torchdeblur as td
from torchdeblur.core.kernels import in_one_window, in_own_window, normalised, resized_window
from torchdeblur.core.pixels import CELL, box_mean, dilated, smoothed
from torchdeblur.operators.field import KernelField
from torchdeblur.regions.judge.evidence import forms, linear_change
from torchdeblur.regions.map.kernels import kernels_of
from torchdeblur.regions.map.network import CURVED, DISK, SHARP, SOFT, STRAIGHT
from torchdeblur.regions.map.reading import BlurMap, blur_map

_KINDS = *[SHARP] * 5, *[DISK] * 3, SOFT, *[STRAIGHT] * 5, *[CURVED] * 7
_LONGEST, _CELLS = 50, 4


class Trial(NamedTuple):
    """Of one picture.

    Attributes:
        pictures: What was seen, the linear inverse's change, the restoration's, and the truth's.
        cells: The kernel's two forms, the map's kinds, whether it is sharp, and if that is sure.
    """

    pictures: Tensor
    cells: Tensor


def _true_kernels(case: Picture, varying: bool) -> Tensor | None:
    """`(rows, columns, h, w)`: those of the blur that covers the most of each cell."""
    blurs = [(blur, share) for blur, share in case.blurs if blur.kind != SHARP]
    if not blurs:
        return None
    shares = torch.stack([share for _, share in blurs])
    shares = F.adaptive_avg_pool2d(shares, _CELLS if varying else 1) + 0.01 * shares.mean(
        (1, 2), True
    )
    return in_one_window([blur.kernel() for blur, _ in blurs], 2)[shares.argmax(0)]


def _warped(kernels: Tensor, zoom: float, turn: float) -> Tensor:
    sin, cos = math.sin(turn) / zoom, math.cos(turn) / zoom
    matrix = torch.tensor([[[cos, sin, 0], [-sin, cos, 0]]])
    grid = F.affine_grid(matrix, kernels.shape, align_corners=False)
    return F.grid_sample(kernels, grid, "bicubic", align_corners=False).relu()


def _kernels(case: Picture, read: BlurMap) -> Tensor:
    draw, true = random.random(), _true_kernels(case, len(case.blurs) > 3 and chance(0.6))
    if draw < 0.2:
        return kernels_of(read, (_CELLS, _CELLS))[0]
    if true is None or draw < 0.27:
        foreign = Blur.drawn(_LONGEST, DISK, STRAIGHT, STRAIGHT, CURVED, CURVED).kernel()
        return foreign[None, None]
    side = max(round(1.3 * true.shape[2]) | 1, 15)
    own = resized_window(true.flatten(0, 1)[None], (side, side))
    if 0.47 < draw < 0.75 and own.shape[1] == 1:
        own = estimated(own, random.uniform(0.5, 2.5))
    elif 0.47 < draw < 0.9:
        own = _warped(own, math.exp(random.gauss(0.03, 0.2)), random.gauss(0, 0.15))
    elif draw >= 0.9:
        # The scene's own softness, or its echoes, taken for blur.
        own = smoothed(own, [random.uniform(0.5, 1.5)] * 2)
        if chance(0.4):
            step = [random.randint(-side // 4, side // 4) for _ in "yx"]
            echoes = own.roll(step, (2, 3)) + own.roll([-n for n in step], (2, 3))
            own = own + log_uniform(0.05, 0.5) * echoes
    own = normalised(own * (own > 0.005 * own.amax((2, 3), True)))
    return own.view(*true.shape[:2], side, side)


def _cut_short(case: Picture) -> Tensor:
    """The heaviest stretch of a path, as a search in too small a window finds it."""
    kernel = case.blurs[0][0].kernel()
    side = max(round(len(kernel) * random.uniform(0.15, 0.4)), 1) | 1
    pieces = F.unfold(kernel[None, None], side)[0].T
    piece = F.pad(pieces[pieces.sum(1).argmax()].view(1, 1, side, side), (side // 2,) * 4)
    return centred(normalised(piece), torch.zeros(2))


@torch.no_grad()
def trial(scenes: Scenes) -> Trial:
    is_long = chance(0.12)
    case = picture(scenes, CURVED) if is_long else picture(scenes, *_KINDS, longest=_LONGEST)
    white = case.seen.max().clamp_min(0.05)
    case = case._replace(seen=case.seen / white, sharp=case.sharp / white)
    seen, truth = case.seen[None, None], case.sharp[None, None]
    read, is_long = blur_map(seen), is_long and case.blurs[0][0].size > 20
    kernels = _cut_short(case) if is_long else _kernels(case, read)
    sharp = F.avg_pool2d((case.labels[0] == SHARP).float()[None, None], CELL)
    if len(case.blurs) == 1 and not sharp.any() and chance(0.15):
        # A caller's kernel need not be centred, and then the result is shifted.
        down, across = (random.randint(-3, 3) for _ in "yx")
        kernels = F.pad(kernels, (3 + across, 3 - across, 3 + down, 3 - down))
        truth = F.pad(truth, (3,) * 4, "replicate")[..., 3 + down :, 3 + across :][
            ..., :SIDE, :SIDE
        ]
    kernels, kept = in_own_window(kernels), 0 * seen
    if 0 < sharp.mean() < 0.97 and chance(0.75):
        found = box_mean(sharp) > random.uniform(0.2, 0.8)
        kept = F.interpolate(
            dilated(found.float(), random.choice([1, 1, 3])), SIDE, mode="bilinear"
        )
    if len(kernels) > 1:
        blur, own = td.operators.SpaceVariantBlur(kernels, (SIDE, SIDE)), kernels[None]
        own = KernelField.over(own, (SIDE, SIDE))
    else:
        blur = own = kernels
    camera = td.Camera(photograph=True, gamma=case.gamma if chance(0.3) else None)
    mask = kept < 0.5 if 0 < (kept > 0.5).float().mean() < 0.99 else None
    restored = td.Auto(subjects=False)(seen, blur, mask, camera=camera)
    change = (restored.clamp(0, 1) - seen) * (1 - kept)
    pictures = torch.cat([seen, linear_change(seen, own), change, truth - seen], 1)
    sure = F.avg_pool2d(case.sure[None, None], CELL)
    cells = torch.cat([forms(own, (SIDE, SIDE), sharp.shape[2:]), read.kinds, sharp, sure], 1)
    return Trial(pictures[0].half(), cells[0].half())
