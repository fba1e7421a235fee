"""TIFF files as stacks: plain pages, OME-TIFF and ImageJ's hyperstacks."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import IO, Any

import numpy as np
import tifffile

from . import tiff
from .picture import Picture
from .stack import Series, Spacing, Stack

_MICROMETRES = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6} | dict.fromkeys(
    ("µm", "μm", "um", "micron", "microns", r"\u00B5m", r"\u00b5m"), 1.0
)
_OME_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
_IMAGEJ_TYPES = "uint8", "uint16", "int16", "float32"
_ROUGHEST_TABLE = 0.05
"""The mean step between a display table's colours. A palette of a picture's colours has more."""


def opened(file: IO[bytes]) -> Stack | None:
    """None if the file is one plain picture, or pictures that differ."""
    # OME's description may name other files, and those are not opened.
    source: Any = tifffile.TiffFile(file, _multifile=False)
    tiff.check_whole(source)
    pages = source.pages
    if len(pages) and source.is_imagej and not source.is_ome and _is_imagejs_own(source):
        return _ImageJ(source)
    if (source.is_ome or source.is_shaped) and (series := _stated_series(source)):
        if source.is_ome:
            return _Ome(source, series)
        # Planes that were written one by one each pass for a series.
        if len(series) < len(pages):
            return _Pages(source, [_loosely_named(own) for own in series])
    kinds = {(page.shaped, page.dtype, page.is_reduced) for page in pages}
    if len(pages) > 1 and len(kinds) == 1 and pages.first.imagedepth == 1:
        series = [Series(np.arange(len(pages)), "Q", _plane_of(pages.first))]
        # A description that was not understood may yet say that these are no depths.
        if not tiff.HYPERSTACK.search(pages.first.description):
            return _Pages(source, series)
    source.close()
    return None


def _plane_of(page: Any) -> tuple[int, ...]:
    colours = 3 if page.photometric == tifffile.PHOTOMETRIC.PALETTE else page.samplesperpixel
    colours -= tiff.has_alpha(page)
    return page.imagelength, page.imagewidth, *[colours] * (colours > 1)


def _series(found: Any, planes: Iterable[int], plane: tuple[int, ...], size: Any = None) -> Series:
    outer = found.ndim - found.keyframe.ndim
    axes = "".join(
        axis if axis in "TCZ" and found.axes.count(axis) == 1 else "Q"
        for axis in found.axes[:outer]
    )
    return Series.of(np.fromiter(planes, np.intp).reshape(found.shape[:outer]), axes, plane, size)


def _loosely_named(series: Series) -> Series:
    """The one axis of a plain stack is a depth if a volume is asked for, whatever its name."""
    return replace(series, axes={"T": "Q", "C": "B"}.get(series.axes, series.axes))


def _stated_series(source: Any) -> list[Series] | None:
    """Those of the description, provided that they are just this file's pages."""
    pixels = re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", source.ome_metadata or "")
    sizes = map(_ome_spacing, pixels) if len(pixels) == len(source.series) else iter(())
    result, stated = [], sum(found.size // found.keyframe.size for found in source.series)
    if source.is_shaped and not source.is_ome:
        shapes = (description.get("shape", ()) for description in source.shaped_metadata or ())
        stated = max(stated, math.prod(next(shapes, ())) // source.pages.first.size)
    in_several = len(set(re.findall(r'FileName="([^"]*)', source.ome_metadata or ""))) > 1
    if stated > len(source.pages) and not in_several:
        raise ValueError(f"it states {stated} planes, but has pages for {len(source.pages)}")
    for found in source.series:
        if len(found) > len(source.pages) or found.keyframe.imagedepth > 1:
            return None
        planes = [-1 if page is None else page.index for page in found]
        inner = found.shape[-found.keyframe.ndim :]
        if inner != found.keyframe.shape or len(planes) * math.prod(inner) != found.size:
            return None
        result.append(_series(found, planes, _plane_of(found.keyframe), next(sizes, None)))
    used = sorted(n for series in result for n in series.planes.flat)
    return result if used == list(range(len(source.pages))) else None


def _ome_spacing(element: str) -> Spacing | None:
    stated = {key: value for key, _, value in re.findall(r"""(\w+)=(["'])(.*?)\2""", element)}
    z, y, x = (
        _length(stated.get(f"PhysicalSize{axis}"), stated.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
    )
    return Spacing(z, y, x, "µm") if y and x else None


def _length(value: Any, unit: Any) -> float | None:
    unit = "µm" if unit in ("&#181;m", "&#xB5;m") else unit
    try:
        length = abs(float(value)) * _MICROMETRES[unit]
    except (KeyError, TypeError, ValueError):
        return None
    return length if 0 < length < math.inf else None


def _is_imagejs_own(source: Any) -> bool:
    """Whether it is a stack as ImageJ writes it, whose pixels are brightnesses."""
    page, planes = source.pages.first, source.imagej_metadata.get("images", 1)
    photograph = planes == 1 and page.samplesperpixel > 1
    odd = page.dtype.name not in _IMAGEJ_TYPES or page.tags.valueof("Orientation", 1) != 1
    if photograph or odd or len(source.pages) > planes:
        return False
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE:
        return not page.extrasamples and page.planarconfig == 1
    return bool(abs(np.diff(page.colormap / page.colormap.max())).mean() < _ROUGHEST_TABLE)


class _Pages(Stack):
    """Each page goes to the output with its own description."""

    def __init__(self, source: Any, series: list[Series]) -> None:
        self.source, self.series = source, series
        self.exif = tiff.read_exif(source.filehandle, source.pages.first)

    def _decoded(self, plane: int) -> Picture:
        (picture,) = tiff.read_page(self.source.pages[plane].aspage(), self.exif)
        return picture.upright()

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        tiff.stream(file, planes, sum(s.planes.size * math.prod(s.plane) for s in self.series))

    def close(self) -> None:
        self.source.close()


class _Ome(_Pages):
    is_ome = True

    def __init__(self, source: Any, series: list[Series]) -> None:
        super().__init__(source, series)
        self.is_measured = all(len(own.plane) == 2 for own in series)
        self.retyped = False

    def retype(self, dtype: np.dtype[Any]) -> None:
        self.retyped = True

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        first = next(planes := iter(planes))
        xml = self.source.ome_metadata
        if self.retyped:
            name = _OME_TYPES.get(first.pixels.dtype.name, first.pixels.dtype.name)
            xml = re.sub(r"""(<(?:\w+:)?Pixels\b[^>]*\sType=["'])\w+""", rf"\g<1>{name}", xml)
            xml = re.sub(r"""\sSignificantBits=["']\d+["']""", "", xml)
        first = replace(first, extras=first.extras | {"description": xml})
        super().write(file, chain([first], planes))


class _ImageJ(Stack):
    """Beyond 4 GB such a file has one page, which all the other planes follow."""

    def __init__(self, source: Any) -> None:
        self.source, self.page, self.found = source, source.pages.first, source.series[0]
        self.metadata = dict(source.imagej_metadata)
        unit, (across, down) = self.metadata.get("unit"), self.page.resolution
        # ImageJ leaves out a step of one.
        z = _length(self.metadata.get("spacing", 1), self.metadata.get("zunit", unit))
        y = _length(down and 1 / down, self.metadata.get("yunit", unit))
        x = _length(across and 1 / across, unit)
        count = self.found.size // self.page.size
        stated = self.metadata.get("images", count)
        if stated != count or (len(source.pages) < count and self.found.dataoffset is None):
            raise ValueError(f"it states {stated} planes, but holds fewer")
        spacing = Spacing(z, y, x, "µm") if y and x else None
        self.series = [_series(self.found, range(count), self.page.shape, spacing)]
        self.is_measured = self.page.samplesperpixel == 1
        self.exif = tiff.read_exif(source.filehandle, self.page)
        self.inverted = self.page.photometric == tifffile.PHOTOMETRIC.MINISWHITE

    def _decoded(self, plane: int) -> Picture:
        if len(self.source.pages) > plane:
            pixels = self.source.pages[plane].asarray()
        else:
            self.source.filehandle.seek(self.found.dataoffset + plane * self.page.nbytes)
            stored = self.page.dtype.newbyteorder(self.source.byteorder)
            pixels = self.source.filehandle.read_array(stored, self.page.size)
        pixels, extras = (
            pixels.reshape(self.page.shape),
            {"photometric": 0} if self.inverted else {},
        )
        return Picture(pixels, icc=self.page.iccprofile, exif=self.exif, extras=extras)

    def retype(self, dtype: np.dtype[Any]) -> None:
        held = _IMAGEJ_TYPES if self.is_measured else ("uint8",)
        if dtype.name not in held:
            raise ValueError(f"ImageJ's format holds {', '.join(held)} here, and not {dtype}")

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        first = next(pixels := (plane.pixels for plane in planes))
        series = self.series[0]
        # ImageJ's own way to write other characters in its description.
        metadata = {
            key: re.sub(r"[^\0-\x7f]", lambda c: f"\\u{ord(c[0]):04X}", value)
            if isinstance(value, str) and key.islower()
            else value
            for key, value in self.metadata.items()
        }
        metadata["axes"] = series.axes.replace("Q", "Z") + "YXS"[: len(series.plane)]
        table = self.page.colormap
        if self.inverted and table is None:
            table = np.tile(np.arange(65535, -1, -257, dtype=np.uint16), (3, 1))
        tifffile.imwrite(
            file,
            chain([first], pixels),
            shape=(*series.planes.shape, *series.plane),
            dtype=first.dtype,
            imagej=True,
            metadata=metadata,
            colormap=table,
            resolution=tuple(self.page.tags.valueof(tag, (1, 1)) for tag in (282, 283)),
            resolutionunit=self.page.resolutionunit,
            iccprofile=self.page.iccprofile,
            software="torchdeblur",
            extratags=tiff.text_tags(self.exif),
        )

    def close(self) -> None:
        self.source.close()
