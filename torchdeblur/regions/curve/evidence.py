"""What the curve's network is shown: patches at the scale at which a blur tells the most."""

from dataclasses import replace

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...core.kernels import normalised
from ...core.pixels import CELL
from ...core.resampling import cubic, taps
from ...operators.field import KernelField, Kernels, as_channels
from ..luminance import Luminance
from ..patches import Patches
from .network import Evidence, planes_of

_PATH, _WINDOW, _MARGIN = 17, 31, 8
"""At that scale the path is this long, and fits that window. A patch has that margin."""


def evidence_of(observation: Observation, kernel: Kernels, side: int, count: int) -> Evidence:
    """From `count` × `count` patches of a calibrated observation, of at most this `side`."""
    own = observation.normalised(observation.measured.white)
    light, (centres, variances) = Luminance.of(own), _moments(as_channels(kernel))
    pitch = light.oversampling.maximum((12 * variances.amax(1)).sqrt() / _PATH)
    side = min(side, min(own.images.shape[2:]) // (2 * CELL) * 2 * CELL + 2 * _MARGIN)
    patches = Patches.of(light, pitch, side, _MARGIN, count)
    if isinstance(kernel, KernelField):
        sizes = light.size[..., None]
        pixels = (patches.places * sizes.norm(dim=1, keepdim=True) + sizes - 1) / 2
        kernel = replace(kernel, kernels=kernel.kernels.expand(len(pixels), -1, -1, -1, -1))
        kernel = kernel.at(*pixels.unbind(1)).flatten(1, 2)
    zoom, axes = 1 / pitch.view(-1, 1, 1, 1), zip(kernel.shape[2:], centres.T, strict=True)
    rows, columns = (cubic(n, _WINDOW, zoom, centre.view(-1, 1, 1, 1)) for n, centre in axes)
    is_coloured = torch.full_like(light.noise, own.images.shape[1] == 3)
    traits = (light.noise + 1e-3).log() + 5, light.grain, own.camera.clipping.flatten(), is_coloured
    return Evidence(
        planes_of(patches, normalised(rows @ kernel @ columns.mT)), torch.stack(traits, 1)
    )


def _moments(kernels: Tensor) -> tuple[Tensor, Tensor]:
    """The mean offset of the taps and their variance along both axes, each `(B, 2)`."""
    profiles = (kernels.abs().sum((1, 5 - axis)) for axis in (2, 3))
    sums = [
        torch.stack([profile @ taps(profile.shape[1], profile) ** n for n in range(3)])
        for profile in profiles
    ]
    mass, first, second = torch.stack(sums, 2)
    return (first / mass).round(), (second / mass - (first / mass).square()).relu()
