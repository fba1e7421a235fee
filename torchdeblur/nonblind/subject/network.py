"""A U-net that parts a moving subject from its scene, in turn with the data step."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...operators.frame import window
from ...regions.map.network import Residual
from ...solvers.driver import Step
from ..network.unet import local_mean, stacked, unpacked
from .exposure import Exposure, Layered, Memory

STEPS = 3
_FINE, _MIDDLE, _COARSE = 64, 96, 112
_PLANES, _PIXELS, _GATES = 24, 7, 4
_GAIN = 8
"""The network sees and gives differences of pixel values this many times larger."""


class _Stage(nn.Module):
    """The finest level, of which each step has its own."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(_PLANES, _FINE, 4, 2, 1)
        self.encode, self.decode = Residual(_FINE), Residual(_FINE)
        self.tail = nn.Conv2d(_FINE, 4 * _PIXELS + _GATES, 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)


class SubjectNetwork(nn.Module):
    """It works on 2 × 2 pixels at a time. Each level's last features are a memory for the next."""

    def __init__(self) -> None:
        super().__init__()
        pairs = (_FINE, _MIDDLE), (_MIDDLE, _COARSE)
        self.schedule = nn.Parameter(torch.tensor([[[-5.5], [-3.3]]] * STEPS))
        self.stages = nn.ModuleList(_Stage() for _ in range(STEPS))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in pairs)
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2, bias=False) for a, b in pairs)
        self.encode, self.decode = Residual(_MIDDLE), Residual(_MIDDLE)
        self.bottom = nn.Sequential(Residual(_COARSE), Residual(_COARSE, 2), Residual(_COARSE, 3))

    def stepping(
        self, exposure: Exposure, cautions: Sequence[Tensor | float] = (1.0,) * STEPS
    ) -> tuple[Step[Layered], Layered]:
        """A step, and the start, at which the whole picture is taken to have moved.

        Each step's caution multiplies the weights that its Wiener filters give to roughness.
        """
        picture, one = exposure.picture, torch.ones_like(exposure.known)
        detail = picture - window(local_mean(picture), picture.shape[2:])
        planes = 2 * picture - 1, _GAIN * detail, exposure.known, _GAIN * exposure.hints
        fixed = torch.cat(planes, 1)

        def step(state: Layered, index: int) -> Layered:
            data = exposure(state, [cautions[index] * x for x in self.schedule[index].exp()])
            return self.revised(self.stages[index], picture, fixed, state, data)

        return step, Layered(picture, picture, 6 * one, one, ())

    def revised(
        self, stage: Any, picture: Tensor, fixed: Tensor, state: Layered, data: tuple[Tensor, ...]
    ) -> Layered:
        """It says how much of each correction to take, adds its own, and where nothing changes."""
        residual, cover, bold, cautious = data
        bolder = bold - cautious
        changes = _GAIN * torch.cat([state.image - picture, cautious, bolder, 2 * residual], 1)
        planes = fixed, 3 * F.softsign(changes / 3), state.opacity.sigmoid(), cover
        answer, memory = self._unet(stage, stacked(planes), state.memory)
        pixels, gates = answer.split([4 * _PIXELS, _GATES], 1)
        gates = F.interpolate(gates.to(picture.dtype).contiguous(), scale_factor=2, mode="bilinear")
        change, hidden, opacity = window(unpacked(pixels, picture.dtype), picture.shape[2:]).split(
            3, 1
        )
        taken, boldness, share, trust = window(gates, picture.shape[2:]).sigmoid().split(1, 1)
        image = state.image.add(change, alpha=1 / _GAIN).addcmul(cautious, taken, value=1.5)
        image = picture.lerp(image.addcmul(bolder, boldness), (1.3 * share).clamp_max(1))
        return Layered(image, image + hidden / _GAIN, 2 * opacity, trust, memory)

    def _unet(self, stage: _Stage, planes: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        def reminded(x: Tensor, level: int) -> Tensor:
            return x.add(memory[level], alpha=0.5) if memory else x

        fine = stage.encode(reminded(stage.head(planes), 0))
        middle = self.encode(reminded(self.down[0](fine), 1))
        coarse = self.bottom(reminded(self.down[1](middle), 2))
        middle = self.decode(self.up[1](coarse) + middle)
        fine = stage.decode(self.up[0](middle) + fine)
        return stage.tail(fine), (fine, middle, coarse)
