"""The colours in which the network works.

Nearby, a picture's detail mostly lies along one line of colour: leaf against sky, ink on paper.
A mirror in colour space lays that line on the grey axis, so that the network meets every such edge
as it would a grey one. A mirror keeps the noise white, and the same one takes the answer back.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import box_mean

OPPONENTS = (-1 / 3, -1 / 3, -1 / 3), (0.5, 0.0, -0.5), (0.25, -0.5, 0.25)
"""Brightness and two differences of colour, from mirrored red, green and blue."""
COLOURS = (-1.0, 1.0, 2 / 3), (-1.0, 0.0, -4 / 3), (-1.0, -1.0, 2 / 3)
"""Its inverse."""
_FAINT = 0.02
"""Detail with less than this mean square counts as grey."""


class Mirror:
    """For `detail` in the network's units, from each `cell` of pixels and its eight neighbours."""

    def __init__(self, detail: Tensor, cell: int) -> None:
        self.normal = None
        if detail.shape[1] == 3:
            line = F.avg_pool2d(detail * detail.mean(1, keepdim=True), cell)
            line = F.normalize(box_mean(line) + _FAINT, dim=1)
            normal = F.normalize(line + 3**-0.5, dim=1)
            self.normal = F.interpolate(normal, scale_factor=cell, mode="bilinear")

    def __call__(self, x: Tensor) -> Tensor:
        if self.normal is None:
            return x
        return torch.addcmul(x, self.normal, (self.normal * x).sum(1, keepdim=True), value=-2)
