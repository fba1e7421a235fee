"""The judge of a batch. Each picture is seen at a scale at which its blur is short enough."""

import math

import torch
from torch import Tensor

from ...core.branches import Rows, either, reordered, rows_by_key
from ...operators.field import Kernels, as_channels
from ...solvers.batch import readable
from ...solvers.driver import mapped
from ..map.reading import BlurMap
from .evidence import spread
from .sight import Opinion, Sight

_LONGEST, _SMALLEST = 42, 64
"""Pixels: the longest blur that it was trained on, and the least side that it can judge."""


def pitches_for(kernels: Kernels, oversampling: Tensor) -> Tensor:
    """For each picture, the power of two by which it is reduced."""
    length = (12 * spread(as_channels(kernels)).flatten(1).amax(1)).sqrt()
    return (length / _LONGEST).maximum(oversampling.flatten()).log2().ceil().exp2()


class Judge:
    """Of `grey` pictures with white at one, at these `pitches`. It reuses their `read` map."""

    @torch.no_grad()
    def __init__(self, grey: Tensor, pitches: Tensor, read: BlurMap | None = None) -> None:
        most = 2 ** max(math.floor(math.log2(min(grey.shape[2:]) / _SMALLEST)), 0)
        self.pitches, self.groups = pitches.clamp_max(most), list[Rows]()
        if readable(pitches):
            numbers = self.pitches.long().tolist()
            self.groups, present = rows_by_key(numbers, grey), [*dict.fromkeys(numbers)]
        else:
            present = [2**n for n in range(most.bit_length())]
        self.sights = [
            Sight(grey[rows], pitch, read and mapped(lambda x, rows=rows: x[rows], read))
            for pitch, rows in zip(
                present, self.groups or [slice(None)] * len(present), strict=True
            )
        ]

    @torch.no_grad()
    def opinion(self, kernels: Kernels, restored: Tensor | None = None) -> Opinion:
        """Of what the kernels will do, where its cells say whether each is sharp already.

        Or of the grey pictures `restored` with them, where they say how much of that to keep.
        """
        if not self.groups:
            first, *others = (sight.opinion(kernels, restored) for sight in self.sights)
            for sight, other in zip(self.sights[1:], others, strict=True):
                first = either(self.pitches == sight.pitch, other, first)
            return first
        opinions = [
            sight.opinion(
                kernels if len(kernels) == 1 else kernels[rows],
                None if restored is None else restored[rows],
            )
            for sight, rows in zip(self.sights, self.groups, strict=True)
        ]
        return reordered(opinions, self.groups)
