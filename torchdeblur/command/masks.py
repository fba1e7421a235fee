"""The pixels that `--mask` says to trust."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..files.images import read_pages
from ..files.picture import Picture


def marked(picture: Picture) -> NDArray[np.bool_]:
    """Where an image is bright, and not transparent."""
    levels = picture.pixels.reshape(*picture.pixels.shape[: picture.ndim], -1).max(-1)
    bright = np.nan_to_num(levels) > np.nanmax(levels) / 2
    return bright if picture.alpha is None else bright & (picture.alpha > 0)


class Masks:
    """One plane for all of a file's planes, or one for each."""

    def __init__(self, path: str | None, max_pixels: int) -> None:
        self.path = path
        self.planes: list[NDArray[Any]] = []
        if path is not None:
            self.planes = [marked(page) for page in read_pages(path, max_pixels=max_pixels)]
            if not any(plane.any() for plane in self.planes):
                raise ValueError(f"{path}: it is all black, but white marks the pixels to trust")

    def on(self, page: Picture, number: int, count: int) -> Picture:
        """The page with its mask. It has this `number` among the `count` of its file."""
        if not self.planes:
            return page
        shape, own = page.pixels.shape[: page.ndim], self.planes
        if len(own) > 1 and len(own) != (count if page.ndim == 2 else shape[0]):
            raise ValueError(f"the mask {self.path} has {len(own)} planes: give one for each, or 1")
        mask = own[number % len(own)] if page.ndim == 2 else np.stack(own)
        if mask.shape[-2:] != shape[-2:]:
            sizes = (" x ".join(map(str, sides[:-3:-1])) for sides in (mask.shape, shape))
            raise ValueError("the mask {} has {} px, and the image {}".format(self.path, *sizes))
        mask = np.broadcast_to(mask, shape)
        return replace(page, trusted=mask if page.trusted is None else mask & page.trusted)
