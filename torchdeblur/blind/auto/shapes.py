"""Straight motion and defocus, whose two or three parameters the evidence can search outright."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators.shapes import disk_kernel, motion_kernel
from ..islands import without_islands
from ..kernel_step import project
from .evidence import Evidence, at_smaller_scales
from .light import Light
from .tuning import TUNING
from .window import typical_tap


class Shape(NamedTuple):
    """Lines `(B, R)` of a `length` at an `angle`, or where `disk` is true, disks that wide."""

    length: Tensor
    angle: Tensor
    disk: Tensor

    def kernels(self, side: int) -> Tensor:
        length = self.length.flatten().clamp(1, max(side - 1, 1))
        lines, disks = (
            motion_kernel(side, length, self.angle.flatten()),
            disk_kernel(side, length / 2),
        )
        return disks.where(self.disk.reshape(-1, 1, 1, 1), lines).view(*self.disk.shape, side, side)

    def scaled(self, zoom: float) -> "Shape":
        return self._replace(length=zoom * self.length)

    def best(self, evidence: Evidence, side: int) -> "Shape":
        place = evidence(self.kernels(side)).argmax(1, keepdim=True)
        return Shape(*(part.gather(1, place) for part in self))


def likeliest_shape(evidence: Evidence, coarser: Shape | None, side: int) -> Shape:
    """The best of the shapes that this level resolves and those near the coarser level's best."""
    like = evidence.noise[:, 0, 0]
    usual = _usual(like).best(evidence, min(side, int(max(TUNING.lengths)) + 3))
    if coarser is None:
        return usual
    steps = torch.arange(9, device=like.device).to(like)
    length = coarser.length + torch.where(coarser.disk, (steps - 4) / 4, steps // 3 - 1)
    # The turn moves each end by half a pixel.
    angle = coarser.angle + (steps % 3 - 1) * (180 / math.pi) / length
    near = Shape(length, angle, coarser.disk.expand_as(length))
    return Shape(*(torch.cat(pair, 1) for pair in zip(usual, near, strict=True))).best(
        evidence, side
    )


def simplest(kernel: Tensor, light: Light, coarser: Shape | None) -> tuple[Tensor, Tensor]:
    """The kernel, or a simpler one that the spectrum bears out better; and its evidence by scale.

    Simpler are the kernel without its mist of faint taps, a line and a disk.
    """
    side, typical, evidence = kernel.shape[2], typical_tap(kernel.detach()), Evidence(light)
    pruned = [without_islands(project(kernel, s * typical), TUNING.island) for s in TUNING.prunings]
    with torch.no_grad():
        shape = likeliest_shape(evidence, coarser, side).kernels(side)
    kernels = torch.cat([kernel, *pruned, shape], 1)
    with torch.no_grad():
        scales = torch.cat([evidence(kernels)[..., None], at_smaller_scales(light, kernels)], 2)
    free, others, simple = scales[..., 0].split([1, len(pruned), 1], 1)
    # A straight part of a bent path can win the finest band, but not the coarser ones.
    overall = scales.sum(2)
    partial = overall[:, -1:] < TUNING.shape_share * overall[:, :1]
    doubtful = partial | (simple < TUNING.least_shape_evidence)
    favoured = TUNING.shape_favour * simple
    scores = [free, others - TUNING.pruning_margin, favoured.masked_fill(doubtful, -torch.inf)]
    best = torch.cat(scores, 1).argmax(1)[:, None, None]
    return kernels.take_along_dim(best[..., None], 1), scales.take_along_dim(best, 1)[:, 0]


def _usual(like: Tensor) -> Shape:
    turns = [180 * n / TUNING.angles for n in range(TUNING.angles)]
    lines = [(length, angle, 0) for length in TUNING.lengths for angle in turns]
    disks = [(2 * radius, 0, 1) for radius in TUNING.radii]
    table = torch.tensor(lines + disks, device=like.device).to(like)
    length, angle, disk = table.T[:, None].expand(-1, like.shape[0], -1)
    return Shape(length, angle, disk > 0)
