"""Pictures as the judge sees them: at one scale, with their map, and a band of rows at a time."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.kernels import normalised
from ...core.pixels import CELL, sized
from ...core.resampling import cubic
from ...core.weights import shipped
from ...operators.field import KernelField, Kernels, changed
from ..cover import continued, uncovered
from ..map.features import STRIDE, curvatures, detail_in, spectra
from ..map.reading import BlurMap, network_for, reduced
from .evidence import forms, linear_change
from .network import JudgeNetwork, Reader, vote, voters_in

_WEIGHTS, _SUBJECTS = (Path(__file__).with_name(name) for name in ("weights.npz", "subjects.npz"))
_BAND, _OVERLAP = 2**21, 3 * STRIDE
"""The most pixels in a band, and the rows by which it reaches into the next."""


class Opinion(NamedTuple):
    """Of each picture.

    Attributes:
        cells: `(B, 1, H / 8, W / 8)`: a logit for each.
        detail: Likewise, whether each shows anything.
        gain: `(B,)`: the mean fall in the error's logarithm, where there is detail, and once it
            is restored, where that has changed.
        chance: `(B,)`: that it gets better.
    """

    cells: Tensor
    detail: Tensor
    gain: Tensor
    chance: Tensor


class Sight:
    """Of `grey` pictures with white at one and their `kernels`, reduced by the `pitch`.

    Their `read` map is reused.
    """

    def __init__(self, grey: Tensor, kernels: Kernels, pitch: int, read: BlurMap | None) -> None:
        self.shape, self.pitch, self.grey = grey.shape[2:], pitch, reduced(grey, pitch)
        self.crispness = self._in_bands(curvatures, self.grey)
        cells = self.crispness.shape[2:]
        if read is not None and pitch == 1 and read.kinds.shape[2:] == self._cells(1):
            margins = [
                side for a, b in zip(cells, self._cells(1), strict=True) for side in (a - b, 0)
            ]
            kinds = F.pad(read.kinds, margins[::-1], "replicate")
        else:
            kinds = self._in_bands(self._kinds, self.grey, self.crispness)
        self.kernels = self._scaled(continued(kernels))
        told = forms(self.kernels, self.grey.shape[2:], cells).expand(len(grey), -1, -1, -1)
        self.told = torch.cat([told, kinds], 1)
        self.detail = sized(detail_in(self.crispness), self._cells(pitch))
        # A small subject is not to be outvoted by a scene that stays.
        covered = 1.001 - uncovered(kernels, self.shape, self.detail.shape[2:])
        self.voters = voters_in(self.detail) * covered

    @staticmethod
    def _kinds(grey: Tensor, crispness: Tensor) -> Tensor:
        return network_for(grey).read(crispness, spectra(grey)).kinds.softmax(1)

    def _cells(self, pitch: int) -> tuple[int, ...]:
        return tuple(-(-round(n / pitch) // CELL) for n in self.shape)

    def opinion(self, restored: Tensor | None = None, parted: bool = False) -> Opinion:
        """Of what the kernels will do, or of the grey pictures that were `restored` with them."""
        network, detail = shipped(JudgeNetwork, _WEIGHTS, self.grey), self.detail
        if restored is None:
            reader, change = network.before, linear_change(self.grey, self.kernels)
        else:
            reader = shipped(Reader, _SUBJECTS, self.grey) if parted else network.after
            change = reduced(restored, self.pitch) - self.grey
        read = self._in_bands(reader, self.grey, self.crispness, change, self.told)
        read = sized(read, detail.shape[2:])
        changes = sized(F.avg_pool2d(change.abs(), CELL), detail.shape[2:]) + 1e-6
        weights = detail if restored is None else detail * changes
        gain = (read[:, 1:2] * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))
        cells = torch.cat([read[:, :1], detail], 1)
        if self.pitch > 1:
            cells = F.interpolate(cells, scale_factor=self.pitch, mode="bilinear")
            cells = sized(F.pad(cells, (0, 1, 0, 1), "replicate"), self._cells(1))
        return Opinion(cells[:, :1], cells[:, 1:], gain, vote(read, self.voters).sigmoid())

    def _scaled(self, kernels: Kernels) -> Kernels:
        if isinstance(kernels, KernelField):
            kernels = KernelField(kernels.kernels, tuple(n / self.pitch for n in kernels.cell))
        if self.pitch == 1:
            return kernels
        zoom = self.grey.new_full((), 1 / self.pitch)
        rows, columns = (cubic(n, n // self.pitch + 2 | 1, zoom) for n in kernels.shape[-2:])
        return changed(kernels, lambda taps: normalised(rows @ taps @ columns.T))

    def _in_bands(self, work: Callable[..., Tensor], *planes: Tensor) -> Tensor:
        """`work` takes pixels and cells, and gives cells."""
        height, width = self.grey.shape[2:]
        step, parts = max(_BAND // width // STRIDE, 4) * STRIDE, []
        for top in range(0, height, step):
            first, last = max(top - _OVERLAP, 0), min(top + step + _OVERLAP, height)
            own = (
                x[:, :, first * x.shape[2] // height : last * x.shape[2] // height] for x in planes
            )
            parts.append(work(*own)[:, :, (top - first) // CELL :][:, :, : step // CELL])
        return parts[0] if len(parts) == 1 else torch.cat(parts, 2)
