"""What one `--psf` or `--kernel` names: a file, a model, or an image of beads."""

import ast
import inspect
import math
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from .. import psf
from ..core.kernels import in_one_window
from ..core.names import one_of
from ..files.formats import IMAGE_SUFFIXES, open_stack
from ..files.kernels import read_channels, read_kernel, split_variable
from ..files.picture import blamed_on
from ..files.stack import Series, Spacing
from ..operators.space_variant import SpaceVariantBlur
from ..psf.grid import Size

_MODELS = "gaussian", "moffat", "widefield", "confocal", "light_sheet", "pupil"
_POINTS = "beads", "stars", "field"


def _parts(text: str) -> tuple[str | None, str]:
    """The kind, or None for a file, and the rest. A file that exists is taken as it is named."""
    found = re.fullmatch(r"([A-Za-z][A-Za-z_-]+)(?::(.*))?", text)
    if found is None or os.path.lexists(text) or not (found[2] or found[1] in _MODELS):
        return None, text
    return one_of("PSF", found[1].lower().replace("-", "_"), [*_MODELS, *_POINTS]), found[2] or ""


def is_an_instruments(text: str) -> bool:
    """Whether it names a microscope's or a telescope's PSF."""
    return _parts(text)[0] not in (None, "gaussian")


def field_of_stars(text: str, size: Size | None, max_pixels: int) -> SpaceVariantBlur | None:
    """None unless the text asks for one."""
    kind, path = _parts(text)
    if kind != "field":
        return None
    with blamed_on(path):
        image = read_channels(path, 2, max_pixels, max_pixels)
        return SpaceVariantBlur(psf.field_from_stars(image, size), image.shape)


def is_file(text: str) -> bool:
    return _parts(text)[0] is None


def file_named(text: str) -> Path | None:
    kind, rest = _parts(text)
    return None if kind in _MODELS else split_variable(rest)[0]


class Source:
    """Gives a kernel `(h, w)` or `(B, C, h, w)`, or the same with a depth, for a series of planes.

    Attributes:
        spacing: The size of its pixels, if a file states that.
        is_measured: Whether it may have an offset, noise or a shift.
    """

    spacing: Spacing | None = None
    is_measured = True

    def ndim_for(self, image: Series) -> int:
        raise NotImplementedError

    def kernel(self, image: Series, ndim: int) -> NDArray[Any]:
        raise NotImplementedError


def source_of(text: str, size: Size | None, max_size: int, max_pixels: int) -> Source:
    kind, rest = _parts(text)
    if kind and kind in _MODELS:
        return _Model(text, getattr(psf, kind), rest, size)
    if kind == "field":
        raise ValueError(f"{text}: a field must be the only --psf")
    return _File(rest, max_size, max_pixels) if kind is None else _Points(rest, size, max_pixels)


class _File(Source):
    def __init__(self, text: str, limit: int, max_pixels: int) -> None:
        self.text, self.limit, self.axes = text, limit, ""
        self._read = cache(self._loaded)
        path, extension = split_variable(text)
        if path.suffix.lower() in IMAGE_SUFFIXES:
            with open_stack(path, max_pixels, extension) as stack:
                self.axes, self.spacing = stack.series[0].axes, stack.series[0].spacing
        taps = self._read(3 if set(self.axes) & set("ZQ") else 2)
        self.axes = self.axes or {3: "Q", 5: "CZ"}.get(taps.ndim, "")

    def _loaded(self, ndim: int) -> NDArray[Any]:
        return read_kernel(self.text, ndim=ndim, max_size=self.limit)

    def ndim_for(self, image: Series) -> int:
        stated = image.axes == "Q" and ("Z" in self.axes or self._has_a_focus())
        return 3 if stated or ("Z" in image.axes and set(self.axes) & set("ZQ")) else 2

    def _has_a_focus(self) -> bool:
        """Whether planes without a name are a depth: the peak then fades towards both ends."""
        if self.axes != "Q":
            return False
        taps = self._read(3)
        peaks = taps.reshape(len(taps), -1).max(1) - float(taps.min())
        return len(peaks) > 4 and max(peaks[0], peaks[-1]) < peaks.max() / 2

    def kernel(self, image: Series, ndim: int) -> NDArray[Any]:
        if ndim == 2 and set(self.axes) & set("ZQ"):
            planes = self._read(3)
            if self.axes != "Q" or "C" not in image.axes or len(planes) != channels_of(image, 2):
                count = math.prod(planes.shape[:-2])
                raise ValueError(f"{self.text} has {count} planes: for a volume pass --ndim 3")
            return planes[None]
        return self._read(ndim)


class _Points(_File):
    def __init__(self, text: str, size: Size | None, max_pixels: int) -> None:
        self.size = size
        # It is an image, so its pixels are limited and not its sides.
        super().__init__(text, max_pixels, max_pixels)

    def _loaded(self, ndim: int) -> NDArray[Any]:
        with blamed_on(self.text):
            images = read_channels(self.text, ndim, self.limit, self.limit)
            if images.ndim < 4:
                return psf.from_beads(images, self.size)
            return in_channels([psf.from_beads(image, self.size) for image in images[0]])


class _Model(Source):
    is_measured = False

    def __init__(self, text: str, model: Any, arguments: str, size: Size | None) -> None:
        self.text, self.model, signature = text, model, inspect.signature(model)
        self.is_optical = "pixel_size" in signature.parameters
        try:
            call: Any = ast.parse(f"f({arguments})", mode="eval").body
            values = [ast.literal_eval(value) for value in call.args]
            named = {own.arg: ast.literal_eval(own.value) for own in call.keywords}
            # A Gaussian's numbers are its widths.
            values = [tuple(values)] if model is psf.gaussian and len(values) > 1 else values
            self.given = signature.bind_partial(*values, **named).arguments
            signature.bind(**self.given | ({"pixel_size": 0} if self.is_optical else {}))
        except (AttributeError, SyntaxError, TypeError, ValueError):
            raise ValueError(
                f"{text}: after the colon come numbers, or NAME=NUMBER, with commas between, and "
                "those of several axes in brackets. "
                f"In order they are {', '.join(signature.parameters)}"
                + (", and thickness must be named" if model is psf.light_sheet else "")
            ) from None
        self.given.setdefault("size", size)
        if not self.is_optical or "pixel_size" in self.given:
            self._drawn({})

    def _states_depth(self) -> bool:
        given = (self.given.get(name) for name in ("sigma", "pixel_size", "size"))
        lengths = (v for v in given if isinstance(v, tuple | list))
        return self.given.get("ndim") == 3 or any(len(v) == 3 for v in lengths)

    def ndim_for(self, image: Series) -> int:
        from_file = self.is_optical and "pixel_size" not in self.given
        return 3 if self._states_depth() or (from_file and "Z" in image.axes) else 2

    def kernel(self, image: Series, ndim: int) -> NDArray[Any]:
        if self.model is psf.gaussian:
            return self._drawn({"ndim": ndim})
        if self.model is psf.moffat or "pixel_size" in self.given:
            return self._drawn({})
        spacing = image.spacing
        if not (spacing and spacing.unit == "µm" and (sizes := spacing.along(ndim))):
            raise ValueError(
                "it does not state its pixels' size: add pixel_size=0.1 to --psf for a plane, or "
                "pixel_size=(0.3,0.1,0.1) for a volume"
            )
        return self._drawn({"pixel_size": sizes})

    def _drawn(self, more: dict[str, Any]) -> NDArray[Any]:
        with blamed_on(self.text):
            return self.model(**more | self.given).numpy()


def channels_of(image: Series, ndim: int) -> int:
    """How many kernels the series can take: one for each channel, or else for each colour."""
    channels = image.arranged(ndim).shape[1]
    return channels if channels > 1 else math.prod(image.plane[2:])


def in_channels(kernels: list[NDArray[Any]]) -> NDArray[Any]:
    """`(1, C, ...)`, in one window about their centres."""
    normalised = [torch.as_tensor(kernel / kernel.sum()) for kernel in kernels]
    return in_one_window(normalised, kernels[0].ndim).numpy()[None]
