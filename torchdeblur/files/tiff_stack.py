"""TIFF files: pictures, plain stacks, OME-TIFF and ImageJ's hyperstacks."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import IO, Any

import numpy as np
import tifffile

from . import ome, tiff, tiff_tags
from .picture import Picture
from .stack import Pages, Series, Spacing, Stack

_MICROMETRES = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
_MICROMETRES |= dict.fromkeys(("µm", "μm", "um", "micron", "microns", r"\u00B5m", r"\u00b5m"), 1.0)
_IMAGEJ_TYPES = "uint8", "uint16", "int16", "float32"
_ROUGHEST_TABLE = 0.05
"""The mean step between a display table's colours. A palette of a picture's colours has more."""
_HYPERSTACK = re.compile(r'(\nchannels=|\nframes=|Size[CT]=")(?!1\b)\d|"shape": \[(\d+, ){3}\d\d')
"""How ImageJ, OME and tifffile describe pages that run over more than depth."""


def opened(file: IO[bytes]) -> Stack:
    source: Any = tifffile.TiffFile(file, _multifile=False)
    tiff.check_whole(source)
    if source.is_ome and "FileName=" in source.ome_metadata:
        file.seek(0)
        xml = ome.alone(source.ome_metadata)
        source = tifffile.TiffFile(file, _multifile=False, omexml=xml or None, is_ome=bool(xml))
    pages = source.pages
    if source.is_imagej and not source.is_ome and _is_imagejs_own(source):
        return _ImageJ(source)
    if (source.is_ome or source.is_shaped) and (series := _stated_series(source)):
        if source.is_ome:
            return _Planes(source, series)
        # Planes that were written one by one each pass for a series.
        if len(series) < len(pages):
            # A plain stack's one axis is a depth if a volume is asked for, whatever its name.
            loose = {"T": "Q", "C": "B"}
            return _Planes(source, [replace(s, axes=loose.get(s.axes, s.axes)) for s in series])
    kinds = {(page.shaped, page.dtype, page.is_reduced) for page in pages}
    # A description that was not understood may yet say that these are no depths.
    alike = len(kinds) == pages.first.imagedepth == 1
    if len(pages) > 1 and alike and not _HYPERSTACK.search(pages.first.description):
        return _Planes(source, [Series(np.arange(len(pages)), "Q", _plane_of(pages.first))])
    return _pictures(source)


def _pictures(source: Any) -> Pages:
    """Without the reduced copies that some files carry as previews."""
    every = [page.aspage() for page in source.pages]
    if source.is_imagej and (source.imagej_metadata or {}).get("images", 1) > len(every):
        raise ValueError("it is an ImageJ stack without a page for each plane")
    pages = [page for page in every if not page.is_reduced] or every
    planes = [(n, depth) for n, page in enumerate(pages) for depth in range(page.imagedepth)]
    decoded = lru_cache(1)(lambda n: tiff.read_page(pages[n], tiff_tags.exif_of(pages[0])))
    shapes = [_plane_of(pages[n]) for n, _ in planes]
    return Pages(shapes, lambda number: decoded(planes[number][0])[planes[number][1]])


def _plane_of(page: Any) -> tuple[int, ...]:
    colours = 3 if page.photometric == tifffile.PHOTOMETRIC.PALETTE else page.samplesperpixel
    colours -= tiff.has_alpha(page)
    return page.imagelength, page.imagewidth, *[colours] * (colours > 1)


def _series(found: Any, planes: Iterable[int], plane: tuple[int, ...], size: Any = None) -> Series:
    outer = found.ndim - found.keyframe.ndim
    axes = "".join(
        a if a in "TCZ" and found.axes.count(a) == 1 else "Q" for a in found.axes[:outer]
    )
    return Series.of(np.fromiter(planes, np.intp).reshape(found.shape[:outer]), axes, plane, size)


def _stated_series(source: Any) -> list[Series] | None:
    """Those of the description, provided that they are just this file's pages."""
    pixels = ome.pixels_of(source.ome_metadata) if source.is_ome else []
    sizes = map(_ome_spacing, pixels) if len(pixels) == len(source.series) else iter(())
    result, stated = [], sum(found.size // found.keyframe.size for found in source.series)
    if source.is_shaped and not source.is_ome:
        shapes = (description.get("shape", ()) for description in source.shaped_metadata or ())
        stated = max(stated, math.prod(next(shapes, ())) // source.pages.first.size)
    if stated > len(source.pages):
        raise ValueError(f"it states {stated} planes, but has pages for {len(source.pages)}")
    for found in source.series:
        planes, first = [-1 if page is None else page.index for page in found], found.keyframe
        fits = found.shape[-first.ndim :] == first.shape and len(planes) * first.size == found.size
        if not fits or first.imagedepth > 1:
            return None
        result.append(_series(found, planes, _plane_of(first), next(sizes, None)))
    used = sorted(n for series in result for n in series.planes.flat)
    return result if used == list(range(len(source.pages))) else None


def _ome_spacing(stated: dict[str, str]) -> Spacing | None:
    names = (f"PhysicalSize{axis}" for axis in "ZYX")
    z, y, x = (_length(stated.get(name), stated.get(f"{name}Unit", "µm")) for name in names)
    return Spacing(z, y, x, "µm") if y and x else None


def _length(value: Any, unit: Any) -> float | None:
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


class _Planes(Stack):
    """Each page goes to the output with its own description."""

    def __init__(self, source: Any, series: list[Series]) -> None:
        self.source, self.series, self.is_ome = source, series, source.is_ome
        self.is_measured = source.is_ome and all(len(own.plane) == 2 for own in series)
        self.exif = tiff_tags.exif_of(source.pages.first)

    def _decoded(self, plane: int) -> Picture:
        return tiff.read_page(self.source.pages[plane].aspage(), self.exif)[0]

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        first = next(planes := iter(planes))
        first = first.noting(description=self.source.ome_metadata) if self.is_ome else first
        count = math.ceil(
            sum(own.pixels for own in self.series) / math.prod(first.pixels.shape[:2])
        )
        tiff.stream(file, chain([first], planes), [count])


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
        self.exif = tiff_tags.exif_of(self.page)
        self.extras = tiff_tags.extras_of(self.page) | {"inverted": self.page.photometric == 0}

    def _decoded(self, plane: int) -> Picture:
        if len(self.source.pages) > plane:
            pixels = self.source.pages[plane].asarray()
        else:
            self.source.filehandle.seek(self.found.dataoffset + plane * self.page.nbytes)
            stored = self.page.dtype.newbyteorder(self.source.byteorder)
            pixels = self.source.filehandle.read_array(stored, self.page.size)
        extras = self.extras | ({"description": ""} if plane else {})
        pixels = pixels.reshape(self.page.shape)
        return Picture(pixels, icc=self.page.iccprofile, exif=self.exif, extras=extras)

    def check_type(self, dtype: str) -> None:
        if dtype not in (held := _IMAGEJ_TYPES if self.is_measured else ("uint8",)):
            raise ValueError(f"ImageJ's format holds {', '.join(held)} here, and not {dtype}")

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        first, series, table = next(planes := iter(planes)), self.series[0], self.page.colormap
        metadata = self.metadata | {
            "axes": series.axes.replace("Q", "Z") + "YXS"[: len(series.plane)]
        }
        for key in (key for key in metadata if key.islower() and isinstance(metadata[key], str)):
            # ImageJ's own way to write other characters in its description.
            metadata[key] = re.sub(r"[^\0-\x7f]", lambda c: f"\\u{ord(c[0]):04X}", metadata[key])
        if self.extras["inverted"] and table is None:
            table = np.tile(np.arange(65535, -1, -257, dtype=np.uint16), (3, 1))
        described = tiff_tags.to_write(first, True)
        described |= {"description": None, "metadata": metadata, "colormap": table}
        described |= {"shape": (*series.planes.shape, *series.plane), "dtype": first.pixels.dtype}
        pixels = (plane.pixels for plane in chain([first], planes))
        tifffile.imwrite(file, pixels, imagej=True, byteorder="<", **described)
