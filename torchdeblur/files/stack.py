"""Files of many planes, which are read and written a plane at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
        *depth, height, width = picture.pixels.shape[: picture.ndim]
        plane = height, width, *picture.pixels.shape[picture.ndim :]
        return cls.of(np.zeros(depth, np.intp), "Z" * len(depth), plane, None)

    def arranged(self, ndim: int) -> NDArray[np.intp]:
        """`(images, channels, depth)`. With `ndim` at 2 every plane is an image of its own."""
        axes = self.axes
        if ndim == 3 and axes in ("Q", "B"):
            axes = "Z"
        if ndim == 3 and axes and "Z" not in axes:
            raise ValueError(
                f"its planes run over {_named(axes)}, and not over depth: leave out ndim=3, "
                "or mend the file's axes"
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
    """An open file.

    Attributes:
        suffix: An extension of its format.
        name: Its file's, for errors.
        series: Between them they hold each plane once.
        is_measured: Whether it is of a kind that instruments write, and no photograph.
        others: The names of the images that it holds beside those.
        mosaic: The pattern of the colours, if each pixel has only one.
    """

    suffix = ".tif"
    name: PathName = ""
    series: list[Series]
    is_measured = is_ome = False
    others: Sequence[str] = ()
    mosaic: str | None = None

    def __len__(self) -> int:
        return sum(series.planes.size for series in self.series)

    def read(self, plane: int) -> Picture:
        with blamed_on(self.name):
            picture = self._decoded(plane)
        return replace(picture, extras=picture.extras | {"measured": self.is_measured})

    def _decoded(self, plane: int) -> Picture:
        raise NotImplementedError

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        """A file like this one, with all that describes it, but with these planes."""
        raise NotImplementedError

    def retype(self, dtype: np.dtype[Any]) -> None:
        """Say that all planes will be written in this type, which the format may refuse."""

    def close(self) -> None:
        raise NotImplementedError
