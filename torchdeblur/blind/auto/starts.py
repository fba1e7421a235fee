"""Alternation from one start often ends at a wrong kernel, so several candidates run together."""

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.kernels import moments
from ...core.resampling import evenly, taps
from ...operators.shapes import traced
from .poses import normalised, typical_tap
from .tuning import TUNING


def blob(like: Tensor, side: int) -> Tensor:
    """3 × 3 equal taps, which know nothing: from a point, alternation tends to stay at no blur."""
    line = (taps(side, like).abs() < 2).to(like) / 3
    return (line[:, None] * line).expand(len(like), 1, 1, -1, -1)


def clipped(density: Tensor) -> Tensor:
    """Without its spikes.

    Texture that passes for sharp leaves a spike in a kernel, which then keeps it so. Where the hand
    did dwell, the spike grows back.
    """
    kernel = density.sum(2, keepdim=True)
    return normalised(density * (TUNING.clip * typical_tap(kernel) / (kernel + TINY)).clamp_max(1))


def shapes(like: Tensor, side: int) -> Tensor:
    """Straight motions and defocus disks, `(B, N, 1, side, side)`, for the score to choose from."""
    lengths, turns = evenly(4, 12, 7, like), evenly(0, torch.pi, 19, like)[1:]
    along, offsets = (
        lengths[:, None, None] * evenly(-0.5, 0.5, 32, like),
        taps(side, like),
    )
    paths = torch.stack([turns.sin(), turns.cos()])[:, None, :, None] * along
    disks = evenly(2.1, 5, 8, like)[:, None, None] - offsets[:, None].hypot(offsets)
    kernels = normalised(
        torch.cat([traced(side, *paths.flatten(1, 2)), disks.clamp(0, 1)[:, None]])
    )
    return kernels.expand(len(like), -1, -1, -1, -1)


def straightened(density: Tensor) -> Tensor:
    """Steady motions `(B, N, 1, side, side)` along each kernel's axis, of about its length."""
    (y, x, a, b, c), side = moments(density[:, 0]), density.shape[4]
    turn, length = (2 * c).atan2(b - a) / 2, (6 * (a + b + (2 * c).hypot(b - a))).sqrt()
    along = length * evenly(0.82, 1.04, 16, density)[:, None] * evenly(-0.5, 0.5, 2 * side, density)
    return traced(side, y + along * turn.sin(), x + along * turn.cos()).transpose(1, 2)


def varied(kept: Tensor, strict: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """The two candidates that were `kept`, and three more; and whether each is strict.

    Those are the best one clipped and turned by half a circle, which texture hardly tells from the
    truth, the same unturned, and a blob.
    """
    best, other = clipped(kept[:, :1]), 1 - strict[:, :1]
    densities = kept, best.flip(3, 4), best, blob(kept, kept.shape[4])
    stricts = strict, other, other, torch.full_like(other, depth % 2)
    return torch.cat(densities, 1), torch.cat(stricts, 1)
