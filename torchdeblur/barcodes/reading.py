"""From the caller's photographs to their codes."""

from collections.abc import Sequence
from typing import overload

import torch
from torch import Tensor

from ..camera.levels import value_range
from ..core.images import Array
from ..core.intake import take_in
from ..core.method import full_precision, nominal_white
from .ean.reading import read as read_lines
from .qr.reading import read as read_squares
from .result import Barcode, Found

_SMALLEST, _TOGETHER = 16, 8
"""The least pixels a side that can hold a code, and the pictures in a batch."""


@overload
def restore(photo: Sequence[Array]) -> list[Barcode]: ...
@overload
def restore(photo: Array) -> Barcode: ...
@torch.no_grad()
def restore(photo: Array | Sequence[Array]) -> Barcode | list[Barcode]:
    """Find a blurred EAN-13, UPC-A or QR code in a photograph, restore it, and read it.

    The modules that every code has reveal its geometry and its blur, and those reveal the other
    modules (Rioux et al.). A text is given only if it explains the picture, and a line code's only
    if it does so clearly better than any other. QR codes, of versions 1 to 10, need zxing-cpp.

    Args:
        photo: An image, a batch or a list, as for `deblur`. The code may lie at any turn.

    Returns:
        A `Barcode`, or a list of them for a batch or a list.
    """
    is_list = isinstance(photo, Sequence) and not isinstance(photo, str)
    batches = [take_in(own, None, 2) for own in (photo if is_list else [photo])]  # type: ignore[arg-type, list-item]
    items = [(image[None], batch.layouts[0]) for batch in batches for image in batch.images]
    codes = []
    for first in range(0, len(items), _TOGETHER):
        images, layouts = zip(*items[first : first + _TOGETHER], strict=True)
        with full_precision(images[0]):
            found = _read([_grey(image) for image in images])
        for image, layout, own in zip(images, layouts, found, strict=True):
            white = nominal_white(value_range(image)[1]).squeeze()
            parts = own and (own.image * white, own.kernel, own.corners)
            codes.append(
                Barcode(*own[:2], *map(layout.array, parts)) if own and parts else Barcode()
            )
    return codes if is_list or batches[0].layouts[0].batched else codes[0]


def _grey(image: Tensor) -> Tensor:
    grey = image[:, :3].mean(1, keepdim=True)
    return (grey / value_range(grey)[1].clamp_min(1e-30)).clamp(0, 1).float()


def _read(pictures: list[Tensor]) -> list[Found | None]:
    found: list[Found | None] = [None] * len(pictures)
    for reader in read_lines, read_squares:
        left = [
            n for n, x in enumerate(pictures) if found[n] is None and min(x.shape[2:]) >= _SMALLEST
        ]
        for n, code in zip(left, reader([pictures[n] for n in left]) if left else [], strict=True):
            found[n] = code
    return found
