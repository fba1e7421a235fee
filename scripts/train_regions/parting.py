"""The lesson of the subject's network: the error of each step's image, and of its opacity."""

from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from movers import Movers, cutout, movers
from scenes import Scenes
from streams import Pool, mirrored, stacked, streamed
from torch import Tensor

from torchdeblur.nonblind.problem import blur_of
from torchdeblur.nonblind.subject.exposure import Exposure
from torchdeblur.nonblind.subject.network import STEPS, SubjectNetwork

_GRID, _WEIGHTS = 192, (0.1, 0.2, 0.7)
_BOLDNESS = 1.2
"""The weight of the edges' strength. Less leaves unsure edges blurred, and more draws grit."""
_BATCHES, _USES, _POOL = 6, 3, 6000
"""Batches that are made at once, how often each is seen, and how many cutouts are kept."""


def _edges(images: Tensor) -> Tensor:
    """Their strength in each direction, in squares of 6 pixels. Chequers do not count."""
    grey = F.avg_pool2d(images.mean(1, keepdim=True), 2, 1)
    slopes = torch.cat([grey.diff(dim=2)[..., 1:], grey.diff(dim=3)[..., 1:, :]], 1)
    return (F.avg_pool2d(slopes.square(), 6) + 1e-5).sqrt()


def _loss(network: SubjectNetwork, case: Movers) -> Tensor:
    """Absolute errors leave edges crisper than squared ones, and more so those of gradients."""
    blur, loss = blur_of(case.kernels, case.seen.shape[2:], "unknown"), 0
    step, state = network.stepping(Exposure(case.seen, None, blur, case.gamma))
    for index, weight in enumerate(_WEIGHTS):
        state = step(state, index)
        image = blur.frame.crop(state.image)
        error = image - case.truth
        size = sum(x.abs().mean((1, 2, 3)) for x in (error, error.diff(dim=2), error.diff(dim=3)))
        if index == STEPS - 1:
            size = size + _BOLDNESS * (_edges(image) - _edges(case.truth)).abs().mean((1, 2, 3))
        opacity = F.binary_cross_entropy_with_logits(blur.frame.crop(state.opacity), case.opacity)
        loss = loss + weight * ((size + 0.015).log().mean() + 0.15 * opacity)
    return loss


def lesson(
    network: SubjectNetwork, scenes: Scenes, device: torch.device, batch: int, workers: int
) -> Iterator[Tensor]:
    pool = Pool(_POOL, device)
    for cutouts in streamed(partial(stacked, partial(cutout, scenes), batch), workers):
        pool.add(cutouts)
        with torch.no_grad():
            *pictures, kernels, gamma = movers(pool, _BATCHES * batch, _GRID)
        # Cut to the frame that the kernels leave, all batches have one shape on the FFT's grid.
        margin = kernels.shape[2] // 2
        made = *(x[..., margin:-margin, margin:-margin] for x in pictures), kernels, gamma
        for _ in range(_USES):
            for rows in torch.randperm(_BATCHES * batch, device=device).split(batch):
                yield _loss(network, Movers(*mirrored([x[rows] for x in made])[0]))
