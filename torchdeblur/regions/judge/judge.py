"""The judge of a batch. Each picture is seen at a scale at which its blur is short enough."""

import math

import torch
from torch import Tensor

from ...camera.patches import measurable_pitches
from ...core.branches import Rows, either, reordered, rows_by_key
from ...core.kernels import spread
from ...operators.field import Kernels, as_channels
from ...solvers.batch import readable
from ...solvers.driver import mapped
from ..map.reading import BlurMap
from .sight import Opinion, Sight

_LONGEST, _SMALLEST = 42, 64
"""Pixels: the longest blur that it was trained on, and the least side that it can judge."""


class Judge:
    """Of `grey` pictures with white at one, under these `kernels`. It reuses their `read` map."""

    @torch.no_grad()
    def __init__(
        self, grey: Tensor, kernels: Kernels, oversampling: Tensor, read: BlurMap | None = None
    ) -> None:
        # Each picture is reduced by a power of two. The shapes alone often leave only one.
        shape, longest = grey.shape[2:], 1.35 * max(kernels.shape[-2:])
        needed = math.ceil(math.log2(max(longest / _LONGEST, *measurable_pitches(shape))))
        most = 2 ** max(min(needed, math.floor(math.log2(min(shape) / _SMALLEST))), 0)
        length = (12 * spread(as_channels(kernels)).flatten(1).amax(1)).sqrt().clamp_max(longest)
        pitches = (length / _LONGEST).maximum(oversampling.flatten()).log2().ceil().exp2()
        self.pitches, self.groups = pitches.clamp_max(most), list[Rows]()
        if most > 1 and readable(pitches):
            numbers = self.pitches.long().tolist()
            self.groups, present = rows_by_key(numbers, grey), [*dict.fromkeys(numbers)]
        else:
            present = [2**n for n in range(most.bit_length())]
        self.sights = [
            Sight(
                grey[rows],
                kernels if len(kernels) == 1 else kernels[rows],
                pitch,
                read and mapped(lambda x, rows=rows: x[rows], read),
            )
            for pitch, rows in zip(
                present, self.groups or [slice(None)] * len(present), strict=True
            )
        ]

    @torch.no_grad()
    def opinion(self, restored: Tensor | None = None, parted: bool = False) -> Opinion:
        """Of what the kernels will do, where its cells say whether each is sharp already.

        Or of the grey pictures `restored` with them, where they say how much of that to keep.
        If they were `parted` by the subject's network, a reader that knows its work looks at them.
        """
        if not self.groups:
            first, *others = (sight.opinion(restored, parted) for sight in self.sights)
            for sight, other in zip(self.sights[1:], others, strict=True):
                first = either(self.pitches == sight.pitch, other, first)
            return first
        opinions = [
            sight.opinion(None if restored is None else restored[rows], parted)
            for sight, rows in zip(self.sights, self.groups, strict=True)
        ]
        return reordered(opinions, self.groups)
