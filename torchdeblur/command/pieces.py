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
from .tasks import batch_length

_SLAB_BYTES = 8
"""A slab may have a voxel for so many bytes of the working memory, beside which it is held."""
_Piece = tuple[int, Picture, Restored]
"""The number of its first plane, the piece as it came, and the result."""


class Spool:
    """Restored planes on the disk, in any order, until all can be written in the file's."""

    def __init__(self, folder: Path) -> None:
        # Beside the output, since the usual temporary folder may itself lie in memory.
        folder.mkdir(parents=True, exist_ok=True)
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.places: dict[int, int] = {}
        self.close = self.file.close

    def put(self, number: int, pixels: NDArray[Any], alpha: NDArray[Any] | None) -> None:
        self.places[number] = self.file.seek(0, 2)
        for array in pixels, np.empty(0) if alpha is None else alpha:
            # Straight to a file, NumPy would hide that the disk is full.
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            self.file.write(buffer.getbuffer())

    def planes(self, stack: Stack) -> Iterator[Picture]:
        """Each with all else that its page had."""
        for number in range(len(stack)):
            self.file.seek(self.places[number])
            pixels, alpha = (np.load(self.file, allow_pickle=False) for _ in range(2))
            yield replace(stack.read(number), pixels=pixels, alpha=alpha if alpha.size else None)


class Pieces:
    """Restores a stack into a spool. It `may_widen` where its type would clip."""

    def __init__(self, stack: Stack, restorer: Restorer, spool: Spool, may_widen: bool) -> None:
        self.stack, self.restorer, self.spool = stack, restorer, spool
        self.may_widen = may_widen

    def restore(self) -> tuple[Picture, list[Restored]]:
        """The first piece as it came, and the results, of which only that one's has its pixels.

        That one also counts the clipped values of all, and says if any was widened. Under a given
        kernel the rest of a series share one result: even a small one for each piece would pin the
        heap between the large arrays, and so make it grow with the series.
        """
        found: dict[int, Restored] = {}
        is_wide = False
        blurs, clipped = [self.restorer.blurs.for_series(own) for own in self.stack.series], 0
        for series, given in zip(self.stack.series, blurs, strict=True):
            is_given, shared = isinstance(given.blur, np.ndarray), None
            for number, piece, result in self._through(series, given):
                clipped += int(result.clipped.sum())
                is_wide = is_wide or "widened" in result.picture.extras
                if is_given:
                    result = replace(result, kernel=given.blur, spacing=given.spacing)
                if found:
                    found[number] = shared or _without_pixels(result)
                    shared = found[number] if is_given else None
                else:
                    first, found[number] = piece, result
                del piece, result
        head, *rest = (found[number] for number in sorted(found))
        picture = head.picture.noting(widened=True) if is_wide else head.picture
        return first, [replace(head, picture=picture, clipped=np.array([clipped])), *rest]

    def _read(self, number: int) -> Picture:
        page = self.stack.read(number).noting(may_widen=self.may_widen)
        return self.restorer.masks.on(page, number, len(self.stack))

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
                for number, page, result in zip(own, pages, results, strict=True):
                    self.spool.put(number, result.picture.pixels, result.picture.alpha)
                    yield number, page, result

    def _volume(self, numbers: list[int], series: Series, given: Given) -> Iterator[_Piece]:
        """In overlapping slabs if it is large, all under the whole volume's levels."""
        slabs = self._slabs(len(numbers), series, given)
        known = self._levels(numbers) if len(slabs) > 1 else {}
        for slab in slabs:
            kept = slice(slab.first - slab.start, slab.last - slab.start)
            volume = stacked([self._read(n) for n in numbers[slab.start : slab.stop]])
            (result,) = self.restorer([volume], given, **known)
            pixels, alpha = result.picture.pixels, result.picture.alpha
            for row, number in enumerate(numbers[slab.first : slab.last], start=kept.start):
                self.spool.put(number, pixels[row], None if alpha is None else alpha[row])
            yield numbers[slab.first], volume, replace(result, clipped=result.clipped[kept])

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
    pixels = result.picture.pixels
    nothing = np.broadcast_to(np.zeros((), pixels.dtype), pixels.shape)
    return replace(result, picture=Picture(nothing), clipped=np.zeros(0, np.intp))
