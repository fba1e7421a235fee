"""An open file, which is read and written a plane at a time."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.names import option
from .picture import PathName, Picture, blamed_on


class Spacing(NamedTuple):
    """The size of a pixel in `unit`, which is "µm" or "arcsec", and the step between planes."""

    z: float | None
    y: float
    x: float
    unit: str

    def along(self, ndim: int) -> tuple[float, ...] | None:
        if ndim == 2:
            return self.y, self.x
        return None if self.z is None else (self.z, self.y, self.x)


@dataclass(frozen=True)
class Series:
    """Planes of one shape that belong together.

    Attributes:
        planes: Their numbers in the file, as an array without axes of length one.
        axes: A letter for each axis: T for time, C for channel and Z for depth. Q is one without a
            name, and B a cube's bands. Either is taken for the depth if a volume is asked for.
        plane: The shape of each, `(H, W)` or `(H, W, C)`.
    """

    planes: NDArray[np.intp]
    axes: str
    plane: tuple[int, ...]
    spacing: Spacing | None = None

    @classmethod
    def of(
        cls, planes: NDArray[np.intp], axes: str, plane: tuple[int, ...], spacing: Spacing | None
    ) -> "Series":
        kept = "".join(axis for axis, n in zip(axes, planes.shape, strict=True) if n > 1)
        return cls(planes.squeeze(), kept, plane, spacing)

    @classmethod
    def of_picture(cls, picture: Picture) -> "Series":
        shape, outer = picture.pixels.shape, picture.ndim - 2
        return cls.of(np.zeros(shape[:outer], np.intp), "Z" * outer, shape[outer:], None)

    @property
    def pixels(self) -> int:
        """In all its planes. Up to four channels count as one."""
        has_colours = len(self.plane) > 2 and self.plane[-1] <= 4
        return self.planes.size * math.prod(self.plane[: -1 if has_colours else None])

    def arranged(self, ndim: int) -> NDArray[np.intp]:
        """`(images, channels, depth)`. With `ndim` at 2 every plane is an image of its own."""
        axes = self.axes
        if ndim == 3 and axes in ("Q", "B"):
            axes = "Z"
        if ndim == 3 and axes and "Z" not in axes:
            raise ValueError(
                f"its planes run over {_named(axes)}, and not over depth: "
                f"leave out {option('ndim', 3)}, or mend the file's axes"
            )
        axes = axes.replace("B", "C")
        last = [axes.index(axis) for axis in "CZ"[: ndim - 1] if axis in axes]
        planes = np.moveaxis(self.planes, last, range(-len(last), 0))
        channels, depth = (
            self.planes.shape[axes.index(axis)] if axis in axes else 1 for axis in "CZ"
        )
        return planes.reshape(-1, channels, depth if ndim == 3 else 1)


def _named(axes: str) -> str:
    names = {"T": "time", "C": "channels", "B": "bands"}
    return " and ".join(dict.fromkeys(names.get(axis, "axes without names") for axis in axes))


class Stack:
    """An open file, of which only the header has been read.

    Attributes:
        form: Its `Format`.
        name: Its file's, for errors.
        series: Between them they hold each plane once.
        is_measured: Whether it is of a kind that instruments write, and no photograph.
        others: The names of the images that it holds beside those.
        mosaic: The pattern of the colours, if each pixel has only one.
    """

    form: Any
    name: PathName = ""
    series: list[Series]
    is_measured = is_ome = False
    others: Sequence[str] = ()
    mosaic: str | None = None

    def __len__(self) -> int:
        return sum(series.planes.size for series in self.series)

    def read(self, plane: int) -> Picture:
        with blamed_on(self.name):
            return self._decoded(plane).noting(measured=self.is_measured, format=self.form.name)

    def _decoded(self, plane: int) -> Picture:
        raise NotImplementedError

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        """A file like this one, with all that describes it, but with these planes."""
        raise NotImplementedError

    def check_type(self, dtype: str) -> None:
        """Refuse a type that such a file cannot hold."""


class Pages(Stack):
    """One picture or several that are no series. `decode` gives each by its number."""

    def __init__(self, shapes: Iterable[Sequence[int]], decode: Callable[[int], Picture]) -> None:
        self.series = [Series(np.array(n), "", tuple(own)) for n, own in enumerate(shapes)]
        self.decode = decode

    def _decoded(self, plane: int) -> Picture:
        return self.decode(plane)
