"""The map of a picture's blur."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import CELL, resize, sized
from ...core.weights import shipped
from .features import STRIDE, curvatures, detail_in, spectra
from .network import LENGTHS, SIZES, MapNetwork

_WEIGHTS = Path(__file__).with_name("weights.npz")
_MOST_PIXELS = 1.5e6
"""A larger picture is read on a copy, as it is seen on a screen."""


class BlurMap(NamedTuple):
    """Of each picture, in cells of 8 and of 32 pixels from its top left corner.

    Attributes:
        kinds: `(B, 5, H / 8, W / 8)`: the chance of each kind of blur.
        detail: `(B, 1, H / 8, W / 8)`: from zero to one, whether a cell shows enough to tell.
        lines: `(B, H / 32, W / 32, angles × lengths)`: the motion's log-chances, if there is any.
        disks: `(B, H / 32, W / 32, radii)`: the same of the defocus.
    """

    kinds: Tensor
    detail: Tensor
    lines: Tensor
    disks: Tensor

    def longer_than(self, pixels: float) -> Tensor:
        """In the small cells, the chance that their motion is, if they have any."""
        return self._over(pixels, self.lines, *LENGTHS)

    def wider_than(self, radius: float) -> Tensor:
        """The same of their defocus."""
        return self._over(radius, self.disks, *SIZES)

    def _over(self, size: float, classes: Tensor, least: float, most: float, count: int) -> Tensor:
        first = math.ceil((count - 1) * math.log(size / least, most / least))
        chances = classes.unflatten(3, (-1, count))[..., first:].exp().sum((3, 4))[:, None]
        chances = F.interpolate(chances, scale_factor=STRIDE // CELL, mode="bilinear")
        return sized(chances, self.kinds.shape[2:])


def pitch_for(shape: Sequence[int]) -> float:
    """The pixels of a picture that one of the map's spans."""
    return max(math.sqrt(math.prod(shape) / _MOST_PIXELS), 1)


def reduced(grey: Tensor, pitch: float) -> Tensor:
    """A copy in [0, 1] whose sides the networks take: its edge is repeated at the far ends."""
    grey = resize(grey, [max(round(n / pitch), 1) for n in grey.shape[2:]]).clamp(0, 1)
    return F.pad(grey, [side for n in grey.shape[:1:-1] for side in (0, -n % STRIDE)], "replicate")


def network_for(like: Tensor) -> MapNetwork:
    return shipped(MapNetwork, _WEIGHTS, like)


@torch.no_grad()
def blur_map(grey: Tensor, farther: float = 1) -> BlurMap:
    """Of grey pictures with white at one, or of copies that are so many times smaller still."""
    pitch = farther * pitch_for(grey.shape[2:])
    cells, grey = (
        [math.ceil(max(round(n / pitch), 1) / CELL) for n in grey.shape[2:]],
        reduced(grey, pitch),
    )
    crispness = curvatures(grey)
    kinds, lines, disks = network_for(grey).read(crispness, spectra(grey))
    kinds, detail = sized(kinds.softmax(1), cells), sized(detail_in(crispness), cells)
    return BlurMap(kinds, detail, lines.flatten(3).log_softmax(3), disks.log_softmax(3))
