"""The plane of a QR code of one version: its known modules, and the picture sampled over them."""

import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import resize, smoothed
from ...core.resampling import taps
from ...operators import Blur, Downsample, Operator
from ...operators.fourier import fast_size
from ...qr import qr_pattern
from ..warps import grid, sampled
from .finding import CANVAS, REACH

SPAN = 4
"""The modules that a blur may reach to each side."""
SEEN = 2
"""Those of the quiet zone that are looked at. Further out, the background blurs in."""


def footprints_of(kernels: Tensor) -> Tensor:
    """What one dark module leaves, under kernels that have two taps to a module."""
    return 4 * F.avg_pool2d(F.pad(kernels, (1,) * 4), 2, 1)


class Plane:
    """With two samples to a module, for the squares on the `canvases`. The code spans [−1, 1]².

    Attributes:
        side: The code's modules.
        size: Those of the grid, which has paper around the code.
        prior: `(1, 1, size, size)`: the chance that each is dark.
        seen: The samples of the grid that are looked at.
        points: Their places.
    """

    def __init__(self, version: int, canvases: Tensor) -> None:
        self.side = side = 17 + 4 * version
        self.size = fast_size(side + 2 * SPAN + 2)
        self.first = first = (self.size - side) // 2
        pattern, known = qr_pattern(version, quiet_zone=0)
        margins = (first, self.size - side - first) * 2
        self.prior = F.pad(1 - pattern, margins).to(canvases)[None, None]
        self.unknown = F.pad(~known, margins).to(canvases.device)
        span = slice(2 * (first - SEEN), 2 * (first + side + SEEN))
        self.seen = ..., span, span
        self.points = grid(*[(taps(2 * (side + 2 * SEEN), canvases) + 0.5) / side] * 2)
        pixels = min(round(2.3 * REACH * side), CANVAS)
        copies = resize(canvases, (pixels, pixels))
        self._copies = copies, smoothed(copies, (1.6, 1.6))
        scale, middle = (CANVAS - 1) / CANVAS * pixels / (2 * REACH), (pixels - 1) / 2
        self._to_copy = canvases.new_tensor([[scale, 0, middle], [0, scale, middle], [0, 0, 1]])

    def values(self, squares: Tensor, warps: Tensor, step: int) -> Tensor:
        """Those of some squares at every sample, or smoothed at every second."""
        points = self.points[::step, ::step]
        return sampled(self._copies[step - 1][squares], self._to_copy @ warps, points)

    def code(self, modules: Tensor) -> Tensor:
        return modules[..., self.first :, self.first :][..., : self.side, : self.side]

    def blur(self, footprints: Tensor) -> Operator:
        """From modules to samples."""
        samples = (2 * self.size,) * 2
        return Blur(F.pad(footprints, (1, 0, 1, 0)), samples, "circular") @ Downsample(2).T

    def completed(self, darkness: Tensor, predicted: Tensor) -> Tensor:
        """The whole grid, as predicted where it is not looked at."""
        whole = predicted.clone()
        whole[self.seen] = darkness
        return whole
