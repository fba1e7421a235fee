"""Colour spaces that a file states by their codes (ITU-T H.273), and linear light for display."""

from dataclasses import replace

import imagecodecs
import numpy as np

from .picture import Picture, stored_as, white_of

_SRGB = 0.64, 0.33, 0.3, 0.6, 0.15, 0.06
_WIDER = {9: (0.708, 0.292, 0.17, 0.797, 0.131, 0.046), 12: (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)}
"""The primaries of BT.2020 and of P3."""
_DISPLAY_CURVES = 1, 2, 6, 13, 14, 15
_PROFILE_DATE = slice(24, 36)


def in_space(picture: Picture, primaries: int, curve: int) -> Picture:
    """With a profile where one can say it. For HDR only the codes can, as its `cicp`."""
    if picture.icc or (curve in _DISPLAY_CURVES and primaries in (1, 2)):
        return picture
    if curve in _DISPLAY_CURVES and primaries in _WIDER and picture.pixels.ndim == 3:
        return replace(picture, icc=_profile(_WIDER[primaries]))
    return picture.noting(cicp=(primaries, curve))


def for_display(picture: Picture) -> Picture:
    """Linear light under sRGB's curve, and with its profile. Floats stay linear."""
    dtype = picture.pixels.dtype
    if not picture.extras.get("linear") or dtype.kind != "u":
        return picture
    light = np.linspace(0, 1, int(white_of(dtype)) + 1)
    curve = np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)
    pixels = stored_as(white_of(dtype) * curve, dtype)[picture.pixels]
    icc = _profile(_SRGB) if pixels.ndim == 3 else None
    return replace(picture, pixels=pixels, icc=icc).noting(linear=False)


def _profile(primaries: tuple[float, ...]) -> bytes:
    """With sRGB's curve, and a fixed date, so that the same picture gives the same file."""
    values = np.linspace(0, 1, 1024, dtype=np.float32)
    curve = np.where(values > 0.04045, ((values + 0.055) / 1.055) ** 2.4, values / 12.92)
    table = stored_as(65535 * curve, np.dtype("u2"))
    profile = bytearray(
        imagecodecs.cms_profile(
            "rgb", whitepoint=(0.3127, 0.329), primaries=primaries, transferfunction=table
        )
    )
    profile[_PROFILE_DATE] = np.array([2000, 1, 1, 0, 0, 0], ">u2").tobytes()
    return bytes(profile)
