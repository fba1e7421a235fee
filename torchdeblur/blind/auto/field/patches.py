"""Patches from all over the frame, as a batch. Within each the blur is taken to be one kernel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....camera.region import best_region
from ....camera.spectrum import TINY
from ....operators.differences import Gradient, squared_length
from ....solvers.driver import mapped
from ..light import Light
from ..tuning import TUNING
from ..window import grid_of


class Patches(NamedTuple):
    """The `light` of each image's P patches in turn, and their `places` `(B, P, 2)`."""

    light: Light
    places: Tensor

    @classmethod
    def of(cls, light: Light, window: int, number: int, windows: float) -> "Patches":
        """The richest square in each of about `number` cells, at least so many `windows` wide."""
        shape = light.image.shape[2:]
        counts = grid_of(shape, number)
        usual = min(TUNING.patch_share * math.hypot(*shape), TUNING.largest_patch)
        side = int(min(max(usual, windows * window), min(shape)))
        sizes = [max(side, n // count) for n, count in zip(shape, counts, strict=True)]
        device = light.image.device
        rows, columns = (
            torch.linspace(0, n - size, count, device=device).round().long()[:, None]
            + torch.arange(size, device=device)
            for n, size, count in zip(shape, sizes, counts, strict=True)
        )
        rows, columns = rows.repeat_interleave(counts[1], 0), columns.repeat(counts[0], 1)

        def cells(x: Tensor) -> Tensor:
            if x.shape[2:] != shape:
                return x.repeat_interleave(len(rows), 0)
            return x[:, 0, rows[:, :, None], columns[:, None]].flatten(0, 1)[:, None]

        each = mapped(cells, light)
        region = best_region(each.image, each.trust(), side)
        patches = each.cut(region)
        pixels = [
            (own.unflatten(0, (-1, len(rows))) + cell[:, :1] - (n - 1) / 2).to(light.image)
            for own, cell, n in zip(region, (rows, columns), shape, strict=True)
        ]
        return cls(patches, _centres(patches, *pixels))

    def rows(self, rows: slice | Tensor) -> "Patches":
        """Those of some images."""
        light = mapped(lambda x: self.by_image(x)[rows].flatten(0, 1)[:, None], self.light)
        return Patches(light, self.places[rows])

    def nearness(self, places: Tensor, reach: float) -> Tensor:
        """`(B, N, P)`: the logarithm of a Gaussian of each patch's distance from each place."""
        return -(places[:, :, None] - self.places[:, None]).square().sum(3) / (2 * reach**2)

    def by_image(self, values: Tensor) -> Tensor:
        """From `(B × P, 1, ...)` to `(B, P, ...)`."""
        return values[:, 0].unflatten(0, self.places.shape[:2])


def _centres(patches: Light, rows: Tensor, columns: Tensor) -> Tensor:
    """A patch speaks for the place where its edges are."""
    image, rim = patches.image.detach(), rows.shape[2] // 6
    edges = squared_length(Gradient()(image))[:, 0] * patches.mask
    edges = (edges - 4 * patches.noise.detach().square()).relu().sqrt() + TINY
    inner = slice(rim, rows.shape[2] - rim)
    edges = edges[:, 0, inner, inner].unflatten(0, rows.shape[:2])
    sums = (edges.sum(3) * rows[..., inner]).sum(2), (edges.sum(2) * columns[..., inner]).sum(2)
    return torch.stack(sums, 2) / edges.sum((2, 3))[..., None]
