"""The planes of a FITS file that say which of an image's pixels are bad."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Test = Callable[[NDArray[Any]], NDArray[np.bool_]]
_FLAGS = "DQ", "QUALITY", "QUAL", "MASK", "BPM", "FLAGS"
_WEIGHTS = "WHT", "WEIGHT", "WEIGHTS", "IVAR", "INVVAR"
_RUBINS_BAD = "MP_BAD", "MP_SAT", "MP_CR", "MP_NO_DATA"


def quality_of(image: Any, units: Sequence[Any]) -> list[tuple[Any, Test]]:
    """The extensions that go with an image, each with the test that its good pixels pass."""
    number = image.name.removeprefix(image.name.rstrip("0123456789"))
    alike = (u for u in units if u is not image and u.is_image and u.shape == image.shape)
    found = [(u, u.name.removesuffix(number)) for u in alike if u.ver == image.ver]
    telescope = units[0].header.get("TELESCOP")
    flags = [(unit, _unflagged(unit.header, telescope)) for unit, name in found if name in _FLAGS]
    return flags + [(unit, lambda x: x > 0) for unit, name in found if name in _WEIGHTS]


def _unflagged(header: Any, telescope: Any) -> Test:
    """Any flag is a fault, but where a convention sets most of them on sound pixels."""
    bits = sum(1 << int(header[key]) for key in _RUBINS_BAD if key in header)
    bits = bits or int(telescope in ("JWST", "ROMAN"))
    return lambda x: (x.astype(np.int64) & bits if bits else x) == 0
