"""The judge's two networks. Each sees a picture, and what undoing a blur changes in it."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.pixels import CELL
from ..map.features import curvatures
from ..map.network import Residual, nearby

_WIDTH, _CONTRAST = 32, 0.008


def _finely(grey: Tensor, change: Tensor) -> Tensor:
    """At half the size: the detail of both pictures, over the contrast around it."""
    pair = torch.cat([grey, grey + change], 1)
    pair = pair - F.interpolate(F.avg_pool2d(grey, CELL), scale_factor=CELL, mode="bilinear")
    energy = F.avg_pool2d(F.avg_pool2d(pair.square().mean(1, True), CELL), 3, 1, 1)
    level = F.interpolate((energy + _CONTRAST**2).rsqrt(), scale_factor=CELL, mode="bilinear")
    return F.pixel_unshuffle(pair * level, 2)


class Reader(nn.Module):
    """Gives `(B, 3, H / 8, W / 8)`: a logit for each cell, its gain, and its vote on the whole."""

    def __init__(self) -> None:
        super().__init__()
        self.fine = nn.Sequential(
            nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU()
        )
        self.join = nn.Conv2d(32 + 2 * 34 + 9, 2 * _WIDTH, 1)
        self.cells = nn.Sequential(nn.ReLU(), nn.Conv2d(2 * _WIDTH, _WIDTH, 1), Residual(_WIDTH))
        self.down = nn.Sequential(nn.ReLU(), nn.Conv2d(_WIDTH, 48, 4, 4), Residual(48))
        self.context = nn.Sequential(
            nn.Conv2d(2 * 48, 48, 1), Residual(48), nn.Conv2d(48, _WIDTH, 1)
        )
        self.last = nn.Sequential(Residual(_WIDTH, 2), Residual(_WIDTH), nn.Conv2d(_WIDTH, 3, 1))

    def forward(self, grey: Tensor, crispness: Tensor, change: Tensor, told: Tensor) -> Tensor:
        """`crispness` is the picture's `curvatures`, and `told` each cell's `forms` and kinds."""
        fine = self.fine(_finely(grey, change).contiguous(memory_format=torch.channels_last))
        sizes = torch.cat([change.square(), F.avg_pool2d(change, 3, 1, 1).square()], 1)
        sizes = (F.avg_pool2d(sizes, CELL) + 1e-6).log() / 3 + 3
        parts = F.avg_pool2d(fine, 2), crispness, curvatures(grey + change) - crispness, sizes, told
        cells = self.cells(
            self.join(torch.cat(parts, 1).contiguous(memory_format=torch.channels_last))
        )
        coarse = self.down(cells)
        coarse = self.context(torch.cat([coarse, nearby(coarse.relu(), 3, (2, 3))], 1))
        return self.last(cells + F.interpolate(coarse, cells.shape[2:], mode="bilinear"))


class JudgeNetwork(nn.Module):
    """`before` sees a linear inverse, and finds what is sharp. `after` sees the restoration."""

    def __init__(self) -> None:
        super().__init__()
        self.before, self.after = Reader(), Reader()


def share_of(logits: Tensor) -> Tensor:
    """From `after`'s logits, the share of the change to keep. It does reach zero and one."""
    return (2.1 * logits.sigmoid() - 0.35).clamp(0, 1)


def voters_in(detail: Tensor) -> Tensor:
    """Each cell's weight in the vote."""
    return detail + 0.01


def vote(read: Tensor, voters: Tensor) -> Tensor:
    """The log-odds `(B,)` that a picture gets better. A small part that is sure of it suffices."""
    weights = voters.flatten(1)
    return (read[:, 2].flatten(1) + (weights / weights.sum(1, True)).log()).logsumexp(1)
