"""The network knows detail of a pixel's size and blurs of some length, so it may work on a copy."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from ...camera.patches import measurable_pitches
from ...core.kernels import mass, normalised, tight_sizes
from ...core.method import joined
from ...core.pixels import resize
from ...core.resampling import cubic
from ...operators.field import KernelField, Kernels, as_channels, changed
from ...solvers.batch import readable
from ...solvers.driver import Report
from ..base import Deconvolution
from .unet import STRIDE

ObservationT = TypeVar("ObservationT", bound=Observation)

_LONGEST_BLUR, _LONGEST_IN_A_FIELD = 192, 104
"""Pixels. A tile must span several kernels, and its margin's systems grow with their square.
Each patch of a field must too, and between its cells so long a kernel is known only roughly."""
_SMOOTHEST, _NARROWEST = 1.5e-4, 25
"""Σ |∇k|² of a disk of radius 14, and the least window that holds one. A smoother kernel leaves
only noise in the finest octave, of which the network makes blotches."""


class Copy:
    """A picture of this `shape`, with pixels `pitch` times as wide."""

    def __init__(self, shape: Sequence[int], pitch: float) -> None:
        self.whole, self.pitch = tuple(shape), pitch
        self.shape = [max(round(n / pitch), min(n, STRIDE)) for n in shape]
        self.factors = [n / m for n, m in zip(shape, self.shape, strict=True)]

    def of(self, observation: ObservationT) -> ObservationT:
        images, mask = observation.images, observation.mask
        return replace(
            observation.stating(noise=observation.camera.noise / self.pitch),
            images=resize(images, self.shape, "bicubic"),
            mask=None if mask is None else resize(mask, self.shape),
        )

    def kernels(self, kernels: Kernels) -> Kernels:
        kernels = changed(kernels, lambda k: _shrunk(k, self.factors))
        if isinstance(kernels, Tensor):
            return kernels
        cell, corner = (
            tuple(n / f for n, f in zip(pair, self.factors, strict=True))
            for pair in (kernels.cell, kernels.corner)
        )
        return KernelField(kernels.kernels, cell, corner)

    def enlarged(self, images: Tensor) -> Tensor:
        return F.interpolate(images, self.whole, mode="bicubic")


class NetworkMethod(Deconvolution):
    """A method that gives the network a long or a wide blur on a copy, before tiles are cut."""

    needs_unit_gain = True

    def takes_network(self, observation: Observation) -> bool:
        """Whether the network restores any of these images."""
        return True

    def _run_within_memory(
        self, observation: Observation, kernel: Kernels
    ) -> tuple[Tensor, Report]:
        images = observation.images
        longest = _LONGEST_BLUR if isinstance(kernel, Tensor) else _LONGEST_IN_A_FIELD
        side, most = max(kernel.shape[-2:]), measurable_pitches(images.shape[2:])[-1]
        may_shrink = side > longest or (side >= _NARROWEST and most > 1)
        if not (may_shrink and readable(images) and self.takes_network(observation)):
            return super()._run_within_memory(observation, kernel)
        if len(images) > 1:
            return joined(
                self._run_rows(observation, kernel, slice(n, n + 1)) for n in range(len(images))
            )
        taps = as_channels(kernel).detach()
        roughness = torch.add(*(mass(F.pad(taps, (1,) * 4).diff(dim=n).square()) for n in (2, 3)))
        wide = (_SMOOTHEST / roughness.max()).pow(1 / 3).clamp_max(most)
        pitch = float(wide.maximum(tight_sizes(taps).max() / longest))
        if pitch <= 1:
            return super()._run_within_memory(observation, kernel)
        copy = Copy(images.shape[2:], max(math.ceil(pitch), float(observation.camera.oversampling)))
        if observation.mask is not None:
            observation = observation.normalised(torch.ones_like(observation.unit))
        smaller = copy.of(observation).stating(oversampling=1.0)
        if isinstance(kernel, KernelField):
            # Its noise is mostly misfit, which does not average out.
            smaller = smaller.stating(noise=observation.camera.noise)
        image, report = super()._run_within_memory(smaller, copy.kernels(kernel))
        return copy.enlarged(image), report


def _shrunk(kernels: Tensor, factors: list[float]) -> Tensor:
    """About the same centre, by Keys's cubic, and with the same sum."""

    zooms = (kernels.new_full((), 1 / factor) for factor in factors)
    down, across = (
        cubic(n, 2 * int(n // 2 / factor) + 5, zoom)
        for n, factor, zoom in zip(kernels.shape[2:], factors, zooms, strict=True)
    )
    return normalised(down @ kernels @ across.T) * mass(kernels)
