"""The modules that every QR code of a version has in common, for `symbology`."""

from __future__ import annotations

import torch
from torch import Tensor

from .core.settings import count


def qr_pattern(
    version: int,
    module_size: int = 1,
    *,
    shape: tuple[int, int] | None = None,
    corner: tuple[int, int] | None = None,
    quiet_zone: int = 4,
) -> tuple[Tensor, Tensor]:
    """The `pattern` (1 is white) and the `known` map of an upright QR code.

    Known are the quiet zone, the finders with their separators, the timing and alignment patterns,
    the dark module and the version information.

    Args:
        version: 1 to 40. The code has 17 + 4 × version modules a side.
        module_size: The pixels to a module.
        shape: The image's size. By default just the code and its quiet zone.
        corner: The row and column at which the code proper starts. By default it is centred.
        quiet_zone: The width of the white surround, in modules.
    """
    if count("version", version) > 40:
        raise ValueError(f"QR codes have versions 1 to 40, not {version}")
    modules = _function_modules(version)
    side, margin = (
        len(modules) * count("module_size", module_size),
        count("quiet_zone", quiet_zone, 0) * module_size,
    )
    if shape is not None and len(shape) != 2:
        raise ValueError(f"shape must be the image's (height, width), not {tuple(shape)}")
    height, width = shape or (side + 2 * margin,) * 2
    top, left = corner or ((height - side) // 2, (width - side) // 2)
    if min(top, left) < 0 or top + side > height or left + side > width:
        raise ValueError(
            f"a code of {side} pixels at {top, left} does not fit an image of {height, width}"
        )
    image = torch.full((height, width), torch.nan)
    image[
        max(top - margin, 0) : top + side + margin, max(left - margin, 0) : left + side + margin
    ] = 1
    image[top : top + side, left : left + side] = modules.kron(torch.ones(module_size, module_size))
    return image.nan_to_num(0.5), image.isfinite()


def _function_modules(version: int) -> Tensor:
    """1 for white, 0 for black and NaN for data."""
    side = 17 + 4 * version
    modules, index = torch.full((side, side), torch.nan), torch.arange(side)
    modules[6] = modules[:, 6] = index % 2

    def rings(row: int, column: int, colours: list[int]) -> None:
        ring = torch.maximum((index[:, None] - row).abs(), (index - column).abs())
        for radius, colour in enumerate(colours):
            modules[ring == radius] = colour

    for row, column in (3, 3), (3, side - 4), (side - 4, 3):
        rings(row, column, [0, 0, 1, 0, 1])
    centres = _alignment_centres(version)
    for row in centres:
        for column in centres:
            if (row, column) not in ((6, 6), (6, side - 7), (side - 7, 6)):
                rings(row, column, [0, 1, 0])
    modules[side - 8, 8] = 0
    if version >= 7:
        bits = 1 - (_version_word(version) >> torch.arange(18) & 1).view(6, 3)
        modules[:6, side - 11 : side - 8], modules[side - 11 : side - 8, :6] = bits, bits.T
    return modules


def _alignment_centres(version: int) -> list[int]:
    """Evenly spaced back from the far edge by an even step. Version 32 is an exception."""
    if version == 1:
        return []
    gaps, last = version // 7 + 1, 10 + 4 * version
    step = 26 if version == 32 else -((6 - last) // (2 * gaps)) * 2
    return [6, *(last - step * n for n in range(gaps))]


def _version_word(version: int) -> int:
    """The version followed by its 12 check bits of the (18, 6) Golay code."""
    remainder = version << 12
    while remainder.bit_length() > 12:
        remainder ^= 0x1F25 << (remainder.bit_length() - 13)
    return version << 12 | remainder
