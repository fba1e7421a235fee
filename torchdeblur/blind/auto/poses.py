"""The one model of the blur: the time that the camera spent in each pose.

A density `(B, R, planes, h, w)` holds R candidates for each image. Each plane is the kernel for one
angle of roll, and the kernel at a place is the sum of the planes, each moved as its angle moves
that place (Whyte et al. 2010; Hirsch et al. 2011). One kernel is a density with one plane, and a
sharp picture is a point.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.resampling import cubic, linear, taps
from ...regions.patches import summed
from .tuning import TUNING

_BULK = 2.5
"""A path counts as at most this many times as long as its middle four fifths."""


class Projection:
    """From densities to their kernels `(B, R, P, side, side)` on a grid of places.

    The `places` are as in `Patches`. The `angles` of the planes are in steps of `TUNING.gap`.
    """

    def __init__(self, places: Tensor, angles: Tensor, side: int) -> None:
        self.count, self.moves = places.shape[2], None
        if angles.shape[-1] > 1:
            rows, columns = places.unbind(1)
            # A turn moves a place down by its column, and across by its row.
            shifts = torch.cat([columns, -rows], 1)[..., None] * (TUNING.gap * angles)
            offsets = taps(side, rows)
            moves = linear(offsets[:, None] - offsets - shifts[..., None, None])
            self.moves = moves.split(self.count, 1)

    def __call__(self, density: Tensor) -> Tensor:
        if self.moves is None:
            return density.expand(-1, -1, self.count**2, -1, -1)
        down, across = self.moves
        moved = torch.einsum("bitwv,brthv->brithw", across, density)
        return torch.einsum("bjtuh,brithw->brijuw", down, moved).flatten(2, 3)

    def adjoint(self, kernels: Tensor) -> Tensor:
        if self.moves is None:
            return kernels if kernels.shape[2] == 1 else kernels.sum(2, keepdim=True)
        down, across = self.moves
        moved = torch.einsum("bjtuh,brijuw->brithw", down, kernels.unflatten(2, (self.count, -1)))
        return torch.einsum("bitwv,brithw->brthv", across, moved)


def normalised(density: Tensor) -> Tensor:
    return density / (summed(density) + TINY)


def typical_tap(density: Tensor) -> Tensor:
    """The geometric mean, by mass. Unlike the plain mean it is not set by where the hand dwelt."""
    return summed(density * (density + TINY).log()).exp()


def entropy_gap(kernels: Tensor) -> Tensor:
    """Shannon's entropy less Rényi's: zero for equal taps, and large for a spike in a haze."""
    kernels = kernels[..., None, :, :]
    return (summed(kernels.square()) / typical_tap(kernels) + TINY).log()[..., 0, 0, 0]


def extent(density: Tensor) -> Tensor:
    """The longer side of each path, `(B, R)`, without a faint island far from the rest."""
    first, inner_first, inner_last, last = _quantiles(density).unbind(3)
    return (last - first).minimum(_BULK * (inner_last - inner_first + 1)).amax(2) + 1


def middle(density: Tensor) -> Tensor:
    """The offset of each path's middle from its window's, in whole pixels, `(B, R, 2)`."""
    first, inner_first, inner_last, last = _quantiles(density).unbind(3)
    reach = (inner_last - inner_first + 1) * ((_BULK - 1) / 2)
    first, last = first.maximum(inner_first - reach), last.minimum(inner_last + reach)
    return (first + last) // 2 - density.shape[4] // 2


def _quantiles(density: Tensor) -> Tensor:
    """The taps along both axes at which 1, 10, 90 and 99% of the mass are reached."""
    sums = torch.stack([density.sum((2, 4)), density.sum((2, 3))], 2).cumsum(3)
    below = torch.stack([sums < share for share in (0.01, 0.1, 0.9, 0.99)], 3)
    return below.sum(4, dtype=density.dtype)


def centroid(density: Tensor) -> Tensor:
    """The offset of the centre of mass, `(B, R, 2)`."""
    profiles = torch.stack([density.sum((2, 4)), density.sum((2, 3))], 2)
    return profiles @ taps(density.shape[4], density)


def without_roll(kernels: Tensor, planes: int) -> Tensor:
    """Kernels as the middle one of so many planes."""
    return F.pad(kernels, (0, 0, 0, 0, planes // 2, planes // 2))


def zoomed(density: Tensor, zoom: Tensor, centre: Tensor, side: int, planes: int = 1) -> Tensor:
    """Enlarged by `zoom` `(B,)` about the offsets `centre`, and about its mean angle."""
    zoom = zoom.view(-1, 1, 1, 1, 1)
    rows, columns = cubic(density.shape[4], side, zoom, centre[..., None, None]).split(1, 2)
    density = (rows @ density @ columns.mT).relu()
    if density.shape[2] > 1:
        mean = (normalised(density).sum((3, 4)) @ taps(density.shape[2], zoom))[..., None, None]
        turns = cubic(density.shape[2], planes, zoom[..., 0], mean)
        density = (turns @ density.flatten(3)).relu().unflatten(3, (side, side))
    elif planes > 1:
        density = without_roll(density, planes)
    return normalised(density)
