"""The network that tells the curve.

It sees patches under two curves, and what a Wiener filter makes of each. Under the wrong one, edges
come back with a halo on one side, and shadows may fall below black.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.pixels import CELL, box_mean
from ...operators.fourier import fft, ifft, laplacian_spectrum, power, transfer_function
from ..map.network import Residual
from ..patches import Patches

GAMMAS = 1.0, 1.45, 1.9, 2.35
"""The classes."""
_ROUGHNESS, _TYPICAL_NOISE, _CONTRAST = 0.005, 0.01, 0.004
_WIDTH = 64


class Evidence(NamedTuple):
    """Of each picture.

    Attributes:
        planes: `(B, P, 8, side, side)`, with a side that is a multiple of 8.
        traits: `(B, 4)`: its noise, its grain, and whether it clips and has colour.
    """

    planes: Tensor
    traits: Tensor


def planes_of(patches: Patches, kernels: Tensor) -> Tensor:
    """For patches with both lights, and kernels `(B, P or 1, h, w)`."""
    light, grid = patches.light, patches.light.shape[3:]
    otf = transfer_function(kernels, grid)[:, :, None]
    roughness = _ROUGHNESS * (1 + (patches.noise / _TYPICAL_NOISE).square())
    damped = power(otf).addcmul(laplacian_spectrum(grid, light) + 1e-6, roughness)
    restored = ifft(fft(light, grid) * (otf.conj() / damped), grid)
    light, restored, trust = (
        x.flatten(0, 1) for x in (light, restored, patches.trust - patches.saturated)
    )

    def around(x: Tensor) -> Tensor:
        return F.interpolate(box_mean(F.avg_pool2d(x, CELL)), grid, mode="bilinear")

    ground = around(light)
    level = (around((light - ground).square()) + _CONTRAST**2).rsqrt() / 2
    (a, b), (c, d) = (((x - ground) * level).asinh().split(1, 1) for x in (light, restored))
    below = (4 * level * restored.clamp_max(0)).tanh()
    planes = a, 4 * (b - a), c, 3 * (d - c), below, 2 * light[:, :1].clamp(0, 1).sqrt() - 1, trust
    return torch.cat(planes, 1).unflatten(0, patches.light.shape[:2])


class CurveNetwork(nn.Module):
    """Gives the logits `(B, 4)` of `GAMMAS`. It weighs each cell by how much that can tell."""

    def __init__(self) -> None:
        super().__init__()
        self.cells = nn.Sequential(
            *(nn.Conv2d(8, 16, 4, 2, 1), Residual(16), nn.ReLU()),
            *(nn.Conv2d(16, 32, 4, 2, 1), Residual(32), Residual(32), nn.ReLU()),
            *(nn.Conv2d(32, _WIDTH, 2, 2), Residual(_WIDTH, 2), nn.ReLU()),
            nn.Conv2d(_WIDTH, 17, 1),
        )
        self.whole = nn.Sequential(nn.Linear(21, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, len(GAMMAS)))

    def forward(self, planes: Tensor, traits: Tensor) -> Tensor:
        cells = self.cells(planes.flatten(0, 1).contiguous(memory_format=torch.channels_last))
        trust = F.avg_pool2d(planes.flatten(0, 1)[:, -1:], CELL)
        cells = torch.cat([cells.to(trust.dtype), trust], 1).unflatten(0, planes.shape[:2])
        signs, tones, say, trust = cells.transpose(1, 2).flatten(2).split([10, 6, 1, 1], 1)
        say, area = say.sigmoid() * trust + 1e-4, trust.sum(2) + 1
        pooled = (signs * say).sum(2) / say.sum(2), (tones * trust).sum(2) / area, say.sum(2) / area
        return self.whole(torch.cat([*pooled, traits], 1))
