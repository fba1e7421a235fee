"""What an image's levels tell: clipped highlights, a dark scene, a page."""

from torch import Tensor

from ..solvers.batch import mean, total

_NEARLY_WHITE = 0.97
"""Compression scatters clipped pixels a little below white."""


def is_clipped(images: Tensor) -> Tensor:
    """One for each image, with white at 1, whose highlights are clipped, and zero for the others.

    Clipping piles pixels up, so there must be more just under white than a little lower. A picture
    that is largely white is a page, whose white is its true value.
    """
    white, bright = (
        total(images.detach() > level) for level in (_NEARLY_WHITE, 2 * _NEARLY_WHITE - 1)
    )
    return ((2 * white > bright) & (white > 30) & (white < 0.15 * images[0].numel())).to(
        images.dtype
    )


def is_dark(images: Tensor) -> Tensor:
    return mean((images.detach() < 0.25).to(images.dtype)) > 0.5


def is_page(images: Tensor) -> Tensor:
    """Whether each image is mostly near its white, as paper with marks on it is."""
    return mean((images.detach() > 0.8).to(images.dtype)) > 0.5


def highlights(images: Tensor, clipped: Tensor) -> Tensor:
    """One at the white pixels of the images that are `clipped`."""
    return (images.detach() > _NEARLY_WHITE) * clipped
