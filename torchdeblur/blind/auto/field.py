"""What the search finds: kernels at places in the frame."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.resampling import cubic, taps
from ...regions.patches import Patches, places_of
from ...solvers.batch import along_batch
from ...solvers.driver import Report, Status
from .course import State
from .pictures import Pictures
from .poses import normalised
from .tuning import TUNING, Round

CELLS = 7
"""Rows and columns of kernels in a field."""


class Found(NamedTuple):
    """The blur of each picture.

    Attributes:
        kernels: `(B, rows, columns, h, w)`. Unless the blur `varies`, only the middle one counts.
        pitch: The pixels of the picture that one of theirs spans.
        limit: The most pixels that a path could have spanned.
    """

    kernels: Tensor
    pitch: Tensor
    varies: Tensor
    score: Tensor
    record: Tensor
    bend: Tensor
    limit: Tensor
    report: Report

    @classmethod
    def of(cls, pictures: Pictures, kernels: Tensor, state: State, report: Report) -> "Found":
        varies = torch.full_like(state.pitch, kernels.shape[1] > 1, dtype=torch.bool)
        record = state.record.addcmul(state.streaked, state.marks.lead.relu())
        marks = state.marks.score, record, state.bend, pictures.limit
        return cls(kernels, state.pitch, varies, *marks, report)

    @classmethod
    def nothing(cls, pictures: Pictures) -> "Found":
        """A point, for pictures that were not searched."""
        zero = torch.zeros_like(pictures.limit)
        report = Report(zero.long() + Status.CONVERGED.value, zero.long(), zero)
        # It stays in the graph, for a caller who differentiates a whole batch.
        point = 1 + 0 * pictures.light.planes[:, None, :1, :1, :1]
        return cls(point, zero + 1, zero > 0, zero, zero, zero, pictures.limit, report)

    def centre(self) -> Tensor:
        """The kernel in the middle of the frame, `(B, 1, 1, h, w)`."""
        middle = self.kernels.shape[1] // 2
        return self.kernels[:, middle, middle, None, None]

    def cells(self) -> Tensor:
        return self.kernels.where(along_batch(self.varies, self.kernels), self.centre())


class Scattered(NamedTuple):
    """The `kernels` `(B, P, h, w)` at `places` `(B, P, 2)`, with the logarithms of `weights`."""

    kernels: Tensor
    places: Tensor
    weights: Tensor

    def at(self, places: Tensor, reach: float) -> Tensor:
        """Blends of those within about `reach`, in halves of the frame's diagonal."""
        distances = (places[:, :, None] - self.places[:, None]).square().sum(3)
        shares = self.weights[:, None].add(distances, alpha=-0.5 / reach**2).softmax(2)
        return (shares @ self.kernels.flatten(2)).unflatten(2, self.kernels.shape[2:])


def cell_axes(pictures: Pictures) -> Tensor:
    """The rows and the columns of a field's cells, as the places of `Patches` are."""
    size = pictures.light.size[..., None]
    return taps(CELLS, size) * (2 / CELLS) * size / size.norm(dim=1, keepdim=True)


def covering(pictures: Pictures, length: Tensor, plan: Round) -> tuple[Patches, Tensor]:
    """Patches from all over the frame, and their pitch, at which a path of this `length` fits."""
    pitch = (length / (TUNING.fill[1] * plan.window)).maximum(pictures.light.oversampling)
    return Patches.of(pictures.light, pitch, plan.side, plan.margin, plan.patches), pitch


def on_patches(cells: Tensor, pictures: Pictures, patches: Patches) -> Tensor:
    """From the `(B, 49, h, w)` kernels of a field, each patch's."""
    field = Scattered(cells, places_of(cell_axes(pictures)), torch.zeros_like(cells[..., 0, 0]))
    return field.at(places_of(patches.places), TUNING.reach[1])


def enlarged(kernels: Tensor, zoom: Tensor, side: int) -> Tensor:
    """Kernels `(B, P, h, w)` by a `zoom` `(B,)` about their window's middle."""
    matrix = cubic(kernels.shape[3], side, zoom.view(-1, 1, 1, 1))
    return normalised((matrix @ kernels @ matrix.mT).relu()[:, :, None])[:, :, 0]
