"""A result stays in floats until it is written. Here it gets its type."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..files.colour import for_display
from ..files.picture import Picture, opacity, stored_as, white_of
from .pixels import is_photograph


class Plane(NamedTuple):
    """A `page` as it came, and its restored `values` in the same units."""

    page: Picture
    values: NDArray[Any]

    def misfits(self, dtype: str | None) -> int:
        """How many values that type cannot hold, or else the page's own."""
        target = np.dtype(dtype or self.page.pixels.dtype)
        if target.kind not in "iu":
            return 0
        limits = np.iinfo(target)
        return int((~(self.values < limits.max + 0.5) | (self.values < limits.min - 0.5)).sum())

    def in_floats(self) -> Picture:
        """In those that hold all the page's integers."""
        return self.stored(np.promote_types(self.page.pixels.dtype, "f4").name)

    def stored(self, dtype: str | None) -> Picture:
        """Rounded and clipped to that type, or else to the page's own."""
        page, values = self
        source, target = page.pixels.dtype, np.dtype(dtype or page.pixels.dtype)
        if page.extras.get("premultiplied") and (share := opacity(page)) is not None:
            values = values * np.where(share > 0, share, 1)
        if target != source:
            gain = white_of(target) / white_of(source)
            alpha = None if page.alpha is None else stored_as(page.alpha * gain, target)
            page = replace(page, alpha=alpha)
            if is_photograph(page) and target.kind == "u":
                if page.extras.get("linear"):
                    # In fewer bits linear light would lose its shadows.
                    page = for_display(page.with_pixels(values))
                    values = page.pixels
                values = values * np.float32(gain)
        if source.kind == "f" and target.kind in "iu":
            values = np.nan_to_num(values, posinf=np.iinfo(target).max, neginf=np.iinfo(target).min)
        return replace(page, pixels=stored_as(values, target))
