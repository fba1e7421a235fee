"""The network that reads the map.

One branch sees how crisp each cell is. The other sees the spectra along each direction with the
same weights, so what it learns of one direction of motion serves for all.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.pixels import CELL
from .features import ANGLES, RADII, STRIDE, curvatures, spectra

SHARP, DISK, SOFT, STRAIGHT, CURVED = range(5)
"""The kinds of blur. A soft one is defocus without a rim, and a lens's own softness is sharp."""
LENGTHS, SIZES = (2.0, 48.0, 20), (1.2, 16.0, 20)
"""The least and the most pixels of a line's length and of a disk's radius, and their classes."""
_WIDTH, _GROUP = 48, 16


class Reading(NamedTuple):
    """Logits.

    Attributes:
        kinds: `(B, 5, H / 8, W / 8)`.
        lines: `(B, H / 32, W / 32, ANGLES, lengths)`, of the motion if there is any.
        disks: `(B, H / 32, W / 32, sizes)`, of the defocus if there is any.
    """

    kinds: Tensor
    lines: Tensor
    disks: Tensor


class Residual(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)
        self.second = nn.Conv2d(width, width, 3 if dilation == 1 else 1, padding="same")

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu()) / 2


def nearby(x: Tensor, width: float, axes: tuple[int, int]) -> Tensor:
    """The mean under a Gaussian of so many cells."""
    for axis in axes:
        cells = torch.arange(x.shape[axis], device=x.device, dtype=torch.float32)
        weights = (-0.5 * ((cells[:, None] - cells) / width) ** 2).softmax(1).to(x.dtype)
        x = (
            (weights @ x.flatten(axis + 1).flatten(0, axis - 1)).view_as(x)
            if axis + 1 < x.ndim
            else x @ weights.T
        )
    return x


class _Mixing(nn.Module):
    """Groups of features come from the next directions, from all of them, and from places near."""

    def __init__(self) -> None:
        super().__init__()
        self.spread, self.context = nn.Linear(_WIDTH, 7 * _GROUP), nn.Linear(_WIDTH, _WIDTH)
        self.gather, self.around = nn.Linear(7 * _GROUP, _WIDTH), nn.Linear(2 * _WIDTH, _WIDTH)
        self.cells = Residual(_WIDTH)

    def forward(self, x: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        x = x + self.context(cells.movedim(1, 3))[:, :, :, None]
        own, left, right, near, far = (
            self.spread(x).relu().split([2 * _GROUP, _GROUP, _GROUP, 2 * _GROUP, _GROUP], 4)
        )
        parts = (
            own,
            left.roll(1, 3),
            right.roll(-1, 3),
            nearby(near, 1, (1, 2)),
            nearby(far, 3, (1, 2)),
        )
        x = x + self.gather(torch.cat(parts, 4))
        pooled = self.around(torch.cat([x.relu().mean(3), x.amax(3)], 3)).movedim(3, 1)
        return x, self.cells(cells + pooled)


class MapNetwork(nn.Module):
    """For grey pictures with white at one, whose sides are multiples of 32."""

    def __init__(self) -> None:
        super().__init__()
        ratio = STRIDE // CELL
        self.fine = nn.Sequential(nn.Conv2d(34, _WIDTH, 3, padding=1), Residual(_WIDTH))
        self.down = nn.Conv2d(_WIDTH, _WIDTH, ratio, ratio)
        self.ray = nn.Linear(3 * RADII + 3, 4 * _WIDTH // 2)
        self.fan = nn.Linear(3 * 4 * _WIDTH // 2 // 2, _WIDTH)
        # JPEG's blocks and a sensor's rows have directions of their own.
        self.direction = nn.Parameter(torch.zeros(1, ANGLES, _WIDTH))
        self.blocks = nn.ModuleList(_Mixing() for _ in range(4))
        self.lines = nn.Sequential(
            nn.Linear(_WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, LENGTHS[2])
        )
        self.disks = nn.Sequential(
            nn.Linear(_WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, SIZES[2])
        )
        self.up = nn.Conv2d(_WIDTH, _WIDTH, 1)
        self.kinds = nn.Sequential(Residual(_WIDTH, 3), Residual(_WIDTH), nn.Conv2d(_WIDTH, 5, 1))

    def forward(self, grey: Tensor) -> Reading:
        return self.read(curvatures(grey), spectra(grey))

    def read(self, crispness: Tensor, rays: Tensor) -> Reading:
        fine = self.fine(crispness.contiguous(memory_format=torch.channels_last))
        cells, (own, side) = self.down(fine.relu()), self.ray(rays).chunk(2, 4)
        x = torch.cat([own, side.roll(2, 3), side.roll(-2, 3)], 4)
        x = self.fan(x.relu()) + self.direction.to(x.dtype)
        for block in self.blocks:
            x, cells = block(x, cells)
        coarse = F.interpolate(self.up(cells), fine.shape[2:], mode="bilinear")
        return Reading(self.kinds(fine + coarse), self.lines(x), self.disks(cells.movedim(1, 3)))
