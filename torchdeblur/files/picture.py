"""An image together with everything else that its file held."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

PathName = str | PathLike[str]
MAX_PIXELS = 1_000_000_000
"""The most pixels, over all pages, that a file may claim. The largest cameras give 400 million."""


class FileError(ValueError):
    """A file that cannot be read or written as asked. The message names it and the cause."""


@contextmanager
def blamed_on(path: PathName) -> Iterator[None]:
    """Decoders fail in many ways on a damaged file. Each becomes one error that names the file."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or "the file is damaged"
        raise FileError(f"{path}: {cause}") from error


@dataclass(frozen=True)
class Picture:
    """One page of an image file.

    Attributes:
        pixels: `(H, W)` or `(H, W, C)`, with a depth first for a volume. They are upright, in the
            file's own type and units, and without alpha.
        alpha: The opacity in the same type, if the file has one.
        icc: The colour profile.
        exif: The EXIF block, as a TIFF structure.
        cmyk: Whether four channels are inks.
        ndim: 3 for a volume.
        extras: All else that describes it, such as its `xmp`, its `iptc` block and its `dpi`.
        trusted: The pixels that are good, if the file says that some are not.
    """

    pixels: NDArray[Any]
    alpha: NDArray[Any] | None = None
    icc: bytes | None = None
    exif: bytes | None = None
    cmyk: bool = False
    ndim: int = 2
    extras: dict[str, Any] = field(default_factory=dict)
    trusted: NDArray[np.bool_] | None = None

    def with_pixels(self, pixels: NDArray[Any]) -> Self:
        """The same with new pixels in the same units, rounded and clipped to the file's type."""
        return replace(self, pixels=stored_as(np.asarray(pixels), self.pixels.dtype))

    def with_alpha_channel(self) -> NDArray[Any]:
        if self.alpha is None:
            return self.pixels
        colours = self.pixels.reshape(*self.alpha.shape, -1)
        return np.concatenate([colours, self.alpha[..., None]], -1)

    def noting(self, **extras: Any) -> Self:
        """The same with these `extras` too."""
        return replace(self, extras=self.extras | extras)


def white_of(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def stored_as(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu":
        values, limits = np.rint(values), np.iinfo(dtype)
        # As a float, the largest value of a wide type rounds up, and would wrap round.
        most = values.dtype.kind == "f" and np.nextafter(values.dtype.type(limits.max + 1), 0)
        np.clip(values, limits.min, most or limits.max, out=values)
    return values.astype(dtype)


def split_alpha(pixels: NDArray[Any], has_alpha: bool) -> tuple[NDArray[Any], NDArray[Any] | None]:
    if not has_alpha:
        return pixels, None
    return pixels[..., 0] if pixels.shape[-1] == 2 else pixels[..., :-1], pixels[..., -1]


def stacked(pages: list[Picture]) -> Picture:
    """Pages as the planes of one volume."""
    if len({(page.pixels.shape, page.pixels.dtype, page.alpha is None) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so they form no volume")
    alphas = [page.alpha for page in pages if page.alpha is not None]
    pixels = np.stack([page.pixels for page in pages])
    masks = [page.trusted for page in pages if page.trusted is not None]
    alpha, trusted = (np.stack(planes) if planes else None for planes in (alphas, masks))
    return replace(pages[0], pixels=pixels, alpha=alpha, ndim=3, trusted=trusted)


def opacity(picture: Picture) -> NDArray[np.float32] | None:
    """From zero to one, with an axis for the channels if the pixels have one."""
    if picture.alpha is None:
        return None
    share = (picture.alpha / np.float32(white_of(picture.alpha.dtype))).astype(np.float32)
    share = np.nan_to_num(share).clip(0, 1)
    return share[..., None] if picture.pixels.ndim > share.ndim else share


def straight(picture: Picture) -> NDArray[Any]:
    """The pixels' own colours, where the file holds them multiplied by their opacity."""
    if not picture.extras.get("premultiplied") or (share := opacity(picture)) is None:
        return picture.pixels
    return picture.pixels / np.where(share > 0, share, 1)


def library(module: str, package: str, extra: str, what: str) -> Any:
    """One that only some formats or tasks need."""
    try:
        return import_module(module)
    except ImportError:
        message = f"{what} need {package}: pip install {package}, or torchdeblur[{extra}]"
        raise ValueError(message) from None
