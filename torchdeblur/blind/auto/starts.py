"""Alternation from one start often ends at a wrong kernel, so several candidates run together."""

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.resampling import evenly, linear, taps
from .poses import centroid, normalised, typical_tap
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
    down, across = linear(paths[..., None] - offsets).flatten(1, 2)
    disks = evenly(2.1, 5, 8, like)[:, None, None] - offsets[:, None].hypot(offsets)
    kernels = normalised(torch.cat([down.mT @ across, disks.clamp(0, 1)])[:, None])
    return kernels.expand(len(like), -1, -1, -1, -1)


def straightened(density: Tensor) -> Tensor:
    """Steady motions `(B, N, 1, side, side)` along each kernel's axis, of about its length."""
    kernel, offsets = density[:, 0, 0], taps(density.shape[4], density)
    centre = centroid(density)[:, 0]
    y, x = (offsets - centre[..., None]).unbind(1)
    y, x = y[..., None], x[:, None]
    a, b, c = ((kernel * z).sum((1, 2)) for z in (y * y, x * x, 2 * x * y))
    turn, length = c.atan2(b - a) / 2, (6 * (a + b + c.hypot(b - a))).sqrt()
    ends = torch.stack([turn.sin(), turn.cos()], 1) * length[:, None]
    along = evenly(0.82, 1.04, 16, density)[:, None] * evenly(-0.5, 0.5, 2 * len(offsets), density)
    paths = centre[..., None, None].addcmul(ends[..., None, None], along)
    down, across = linear(paths[..., None] - offsets).unbind(1)
    return normalised((down.mT @ across)[:, :, None])


def varied(kept: Tensor, strict: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """The two candidates that were `kept`, and three more; and whether each is strict.

    Those are the best one clipped and turned by half a circle, which texture hardly tells from the
    truth, the same unturned, and a blob.
    """
    best, other = clipped(kept[:, :1]), 1 - strict[:, :1]
    densities = kept, best.flip(3, 4), best, blob(kept, kept.shape[4])
    stricts = strict, other, other, torch.full_like(other, depth % 2)
    return torch.cat(densities, 1), torch.cat(stricts, 1)
