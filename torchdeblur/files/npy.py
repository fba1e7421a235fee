"""NumPy's own format. Nothing is unpickled."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import IO

import numpy as np
from numpy.lib import format as layout

from .picture import Picture
from .stack import Pages


def header_shape(file: IO[bytes]) -> tuple[int, ...]:
    is_old = layout.read_magic(file) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if is_old else layout.read_array_header_2_0)(
        file
    )
    if dtype.kind not in "buif":
        raise ValueError(f"it holds {dtype} values, not real numbers")
    return shape


def opened(file: IO[bytes]) -> Pages:
    def decode(_: int) -> Picture:
        file.seek(0)
        return Picture(np.load(file, allow_pickle=False))

    return Pages([header_shape(file)], decode)


def stream(file: IO[bytes], pages: Iterable[Picture], outer: Sequence[int]) -> None:
    """One array whose first axes run over `outer`."""
    first = next(planes := (page.with_alpha_channel() for page in pages))
    header = {"descr": first.dtype.str, "fortran_order": False, "shape": (*outer, *first.shape)}
    layout.write_array_header_1_0(file, header)
    for plane in chain([first], planes):
        file.write(plane.tobytes())


def write(file: IO[bytes], pages: list[Picture]) -> None:
    (picture,) = pages
    np.save(file, picture.with_alpha_channel(), allow_pickle=False)
