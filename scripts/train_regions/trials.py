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
from torchdeblur.blind.auto import candidates
from torchdeblur.blind.auto.field import CELLS
from torchdeblur.camera.observation import observe
from torchdeblur.core.branches import reordered, rows_by_key
from torchdeblur.core.kernels import in_one_window, normalised, resized_window, tight_sizes
from torchdeblur.core.pixels import CELL, box_mean, smoothed
from torchdeblur.operators.field import KernelField
from torchdeblur.regions.judge.evidence import forms, linear_change
from torchdeblur.regions.judge.judge import Judge
from torchdeblur.regions.map.kernels import kernels_of
from torchdeblur.regions.map.network import CURVED, DISK, SHARP, SOFT, STRAIGHT
from torchdeblur.regions.map.reading import blur_map
from torchdeblur.solvers.batch import along_batch, mean

_KINDS = *[SHARP] * 9, *[DISK] * 5, SOFT, *[STRAIGHT] * 5, *[CURVED] * 7
_LONGEST, _CELLS, _WINDOW, _SHIFT = 50, 4, 71, 4
_GIVEN, _MAPPED, _SEARCHED = range(3)


class Posed(NamedTuple):
    """A picture before its trial, or a batch of them.

    Attributes:
        seen: The picture.
        truth: What it should become.
        cells: Whether each is sharp, and whether that is sure.
        kernels: A field.
        source: Whether that counts, or the map's, or the search's.
        gamma: The camera's curve.
    """

    seen: Tensor
    truth: Tensor
    cells: Tensor
    kernels: Tensor
    source: Tensor
    gamma: Tensor


class Trials(NamedTuple):
    """Of a batch.

    Attributes:
        pictures: What was seen, the linear inverse's change, the restoration's, and the truth's.
        cells: The kernel's two forms, the map's kinds, whether it is sharp, and if that is sure.
    """

    pictures: Tensor
    cells: Tensor

    @classmethod
    def of(cls, pictures: Tensor, cells: Tensor) -> "Trials":
        """Without any that diverged."""
        is_sound = pictures.isfinite().flatten(1).all(1)
        return cls(pictures[is_sound].half(), cells[is_sound].half())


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


def _kernels(case: Picture) -> Tensor:
    draw, true = random.random(), _true_kernels(case, len(case.blurs) > 3 and chance(0.6))
    if true is None or draw < 0.1:
        foreign = Blur.drawn(_LONGEST, DISK, STRAIGHT, STRAIGHT, CURVED, CURVED).kernel()
        return foreign[None, None]
    side = max(round(1.3 * true.shape[2]) | 1, 15)
    own = resized_window(true.flatten(0, 1)[None], (side, side))
    if 0.45 < draw < 0.7 and own.shape[1] == 1:
        own = estimated(own, random.uniform(0.5, 2.5))
    elif 0.45 < draw < 0.88:
        own = _warped(own, math.exp(random.gauss(0.03, 0.2)), random.gauss(0, 0.15))
    elif draw >= 0.88:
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


def posed(scenes: Scenes) -> Posed:
    is_long = chance(0.1)
    bokeh = not is_long and chance(0.12)
    kinds = [CURVED] if is_long else [SHARP] if bokeh else _KINDS
    case = picture(scenes, *kinds, longest=90 if is_long else _LONGEST, bokeh=bokeh)
    white = case.seen.max().clamp_min(0.05)
    seen, truth = (x[None] / white for x in (case.seen, case.sharp))
    (source,) = random.choices([_GIVEN, _MAPPED, _SEARCHED], [0.45, 0.37, 0.18])
    source = _GIVEN if bokeh else source
    is_long = is_long and case.blurs[0][0].size > 20
    kernels = _cut_short(case) if is_long else _kernels(case)
    sharp = F.avg_pool2d((case.labels[:1] == SHARP).float(), CELL)
    if source == _GIVEN and len(case.blurs) == 1 and not sharp.any() and chance(0.15):
        # A caller's kernel need not be centred, and then the result is shifted.
        down, across = (random.randint(-3, 3) for _ in "yx")
        kernels = F.pad(kernels, (3 + across, 3 - across, 3 + down, 3 - down))
        truth = F.pad(truth, (3,) * 4, "replicate")[:, 3 + down :, 3 + across :][:, :SIDE, :SIDE]
    kernels = resized_window(kernels, (_WINDOW,) * 2).expand(_CELLS, _CELLS, -1, -1)
    cells = torch.cat([sharp, F.avg_pool2d(case.sure[None], CELL)])
    return Posed(seen, truth, cells, kernels, torch.tensor(source), torch.tensor(case.gamma))


def _searched(seen: Tensor) -> Tensor:
    """What the default's search finds, right or wrong, before the judge has had a word."""
    estimator = td.AutoEstimator()
    scene = estimator._scene(observe(seen, None), None, None).calibrated()
    ((_, _, found, _),) = estimator.searched([scene])
    cells = candidates.searched(found, scene).cells().expand(-1, CELLS, CELLS, -1, -1)
    return resized_window(cells[:, ::2, ::2], (_WINDOW,) * 2)


def _aligned(truth: Tensor, restored: Tensor) -> Tensor:
    """The truth, moved to where a kernel that was found has put the picture."""
    steps = torch.arange(-_SHIFT, _SHIFT + 0.1, 0.25, device=truth.device)
    waves = (2j * math.pi * steps[:, None] * torch.fft.fftfreq(SIDE, device=truth.device)).exp()
    taper = torch.hann_window(SIDE, device=truth.device)
    ours, theirs = (
        torch.fft.fft2((x - smoothed(x, (3, 3))) * taper * taper[:, None])
        for x in (restored, truth)
    )
    best = (waves @ (ours * theirs.conj()) @ waves.T).real.flatten(1).argmax(1)
    shift = steps[torch.stack([best % len(steps), best // len(steps)], 1)]
    grid = F.affine_grid(torch.eye(2, 3).to(truth)[None], [1, 1, SIDE, SIDE], align_corners=False)
    grid = grid - 2 / SIDE * shift[:, None, None]
    return F.grid_sample(truth, grid, "bicubic", "border", align_corners=False)


def _restored(seen: Tensor, kernels: Tensor, gamma: Tensor) -> tuple[Tensor, ...]:
    """Under kernels that all vary or all do not: the result, the linear change and the forms.

    What the shipped judge finds sharp is masked, so the masks have the errors of real ones.
    """
    if (kernels != kernels[:, :1, :1]).any():
        blur = td.operators.SpaceVariantBlur(kernels, (SIDE, SIDE))
        own = KernelField.over(kernels, (SIDE, SIDE))
    else:
        blur = own = kernels[:, :1, 0]
    camera = td.Camera(photograph=True, gamma=gamma if chance(0.3) else None)
    sharp = box_mean(Judge(seen, own, torch.ones_like(gamma)).opinion().cells.sigmoid())
    kept = (sharp > 0.5 + 0.45 * along_batch(torch.rand_like(gamma), sharp)).float()
    kept = F.interpolate(kept * (mean(kept) < 0.98), SIDE, mode="bilinear")
    restored = td.Auto(subjects=False)(seen, blur, kept < 0.5, camera=camera).clamp(0, 1)
    return (
        restored.lerp(seen, kept),
        linear_change(seen, own),
        forms(own, (SIDE, SIDE), [SIDE // CELL] * 2),
    )


@torch.no_grad()
def trials(
    seen: Tensor, truth: Tensor, cells: Tensor, kernels: Tensor, source: Tensor, gamma: Tensor
) -> Trials:
    """Of a batch that was posed."""
    read, (sharp, sure), found = blur_map(seen), cells.split(1, 1), source == _SEARCHED
    mapped = resized_window(kernels_of(read, _CELLS)[0], (_WINDOW,) * 2)
    kernels = mapped.where(along_batch(source == _MAPPED, mapped), kernels)
    if found.any():
        kernels[found] = _searched(seen[found])
    # Where the map sees nothing to undo, the search is not run, and the map's blur is tried.
    is_point = kernels.amax((3, 4)).amin((1, 2)) > 0.99
    kernels = mapped.where(along_batch(is_point, mapped), kernels)
    kernels = normalised(kernels.flatten(1, 2)).view_as(kernels)

    varies = (kernels != kernels[:, :1, :1]).flatten(1).any(1).tolist()
    sizes = tight_sizes(kernels.flatten(1, 2)).tolist()
    keys = [
        (own, *td.Auto().window_for(n, (SIDE, SIDE))) for own, n in zip(varies, sizes, strict=True)
    ]
    groups = rows_by_key(keys, seen)
    parts = [
        _restored(seen[rows], resized_window(kernels[rows], window), gamma[rows])
        for rows, (_, *window) in zip(groups, dict.fromkeys(keys), strict=True)
    ]
    restored, linear, told = reordered(parts, groups)
    is_free = found & ~is_point & (sharp.mean((1, 2, 3)) < 0.03)
    truth = _aligned(truth, restored).where(along_batch(is_free, truth), truth)
    pictures = torch.cat([seen, linear, restored - seen, truth - seen], 1)
    return Trials.of(pictures, torch.cat([told, read.kinds, sharp, sure], 1))
