"""A stack is restored piece by piece, so that its length does not matter to the memory."""

import io
import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..camera.observation import observe
from ..core.memory import default_budget
from ..files.picture import Picture, stacked
from ..files.stack import Series, Stack
from ..nonblind.tiles import Span, tiles
from .blurs import Given
from .pixels import as_batch
from .restorer import Restored, Restorer
from .storing import Plane
from .tasks import batch_length

_SLAB_BYTES = 8
"""A slab may have a voxel for so many bytes of the working memory, beside which it is held."""
_Piece = tuple[int, Restored]
"""The number of its first plane, and the result."""


class Spool:
    """Restored planes on the disk, in any order, until all can be written in the file's."""

    def __init__(self, stack: Stack, folder: Path) -> None:
        # Beside the output, since the usual temporary folder may itself lie in memory.
        folder.mkdir(parents=True, exist_ok=True)
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.places: dict[int, int] = {}
        self.stack, self.close = stack, self.file.close

    def put(self, number: int, values: NDArray[Any]) -> None:
        self.places[number] = self.file.seek(0, 2)
        # Straight to a file, NumPy would hide that the disk is full.
        np.save(buffer := io.BytesIO(), values, allow_pickle=False)
        self.file.write(buffer.getbuffer())

    def __iter__(self) -> Iterator[Plane]:
        for number in range(len(self.stack)):
            self.file.seek(self.places[number])
            yield Plane(self.stack.read(number), np.load(self.file, allow_pickle=False))


class Pieces:
    """Restores a stack into a spool."""

    def __init__(self, restorer: Restorer, spool: Spool) -> None:
        self.stack, self.restorer, self.spool = spool.stack, restorer, spool

    def restore(self) -> list[Restored]:
        """The results, of which only the first has its pixels.

        Under a given kernel the rest of a series share one result for each prior: even a small one
        for each piece would pin the heap between the large arrays, and so make it grow.
        """
        found: dict[int, Restored] = {}
        blurs = [self.restorer.blurs.for_series(own) for own in self.stack.series]
        for series, given in zip(self.stack.series, blurs, strict=True):
            is_given, shared = isinstance(given.blur, np.ndarray), dict[str | None, Restored]()
            for number, result in self._through(series, given):
                if is_given:
                    result = replace(result, kernel=given.blur, spacing=given.spacing)
                if found:
                    result = _without_pixels(result)
                    result = shared.setdefault(result.prior, result) if is_given else result
                found[number] = result
        return [found[number] for number in sorted(found)]

    def _read(self, number: int) -> Picture:
        return self.restorer.masks.on(self.stack.read(number), number, len(self.stack))

    def _through(self, series: Series, given: Given) -> Iterator[_Piece]:
        planes = series.arranged(given.ndim)
        for channel in range(planes.shape[1]):
            which = channel if planes.shape[1] > 1 else None
            if given.ndim == 3:
                for row, numbers in enumerate(planes[:, channel].tolist()):
                    yield from self._volume(numbers, series, given.part([row], len(planes), which))
                continue
            length, numbers = batch_length(math.prod(series.plane)), planes[:, channel, 0].tolist()
            for first in range(0, len(numbers), length):
                own = numbers[first : first + length]
                pages = [self._read(number) for number in own]
                results = self.restorer(pages, given.part(own, len(self.stack), which))
                for number, result in zip(own, results, strict=True):
                    self.spool.put(number, result.plane.values)
                    yield number, result

    def _volume(self, numbers: list[int], series: Series, given: Given) -> Iterator[_Piece]:
        """In overlapping slabs if it is large, all under the whole volume's levels."""
        slabs = self._slabs(len(numbers), series, given)
        known = self._levels(numbers) if len(slabs) > 1 else {}
        for slab in slabs:
            volume = stacked([self._read(n) for n in numbers[slab.start : slab.stop]])
            (result,) = self.restorer([volume], given, **known)
            for row in range(slab.first, slab.last):
                self.spool.put(numbers[row], result.plane.values[row - slab.start])
            yield numbers[slab.first], result
            del volume, result

    def _slabs(self, depth: int, series: Series, given: Given) -> list[Span]:
        method = self.restorer.method(3)
        budget = method.memory or default_budget(torch.device("cpu"))
        most = int(budget / _SLAB_BYTES / math.prod(series.plane))
        # A circular boundary joins the last plane to the first.
        most = depth if method.boundary == "circular" else most
        return [tile.spans[0] for tile in tiles([depth], given.blur.shape[-3:-2], most, False)]

    def _levels(self, numbers: list[int]) -> dict[str, float]:
        """White from the brightest plane, and the noise from the median one."""
        whites, noises = [], []
        for number in numbers:
            images, _, mask = as_batch([self._read(number)], torch.device("cpu"))
            images = images if mask is None else images.where(mask, 0)
            measured = observe(images, None if mask is None else mask.to(images)).measured
            whites.append(float(measured.highest.maximum(-measured.lowest)))
            noises.append(float(measured.noise))
        # One level of noise would not let it grow with the light.
        noise = {} if self.restorer.counts_photons else {"noise": float(np.median(noises))}
        return {"white": max(whites) or 1.0} | noise


def _without_pixels(result: Restored) -> Restored:
    nothing = np.broadcast_to(np.float32(0), result.plane.values.shape)
    return replace(result, plane=Plane(Picture(nothing), nothing))
