"""FITS, by astropy. Rows stay in the order in which they are stored."""

import math
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, groupby, islice
from typing import IO, Any

import numpy as np

from .picture import Picture, library
from .quality import quality_of
from .stack import Series, Spacing, Stack

_BLOCK = 2880
_STALE = "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "BSCALE", "BZERO"


def _library() -> Any:
    return library("astropy.io.fits", "astropy", "fits", "FITS files")


class Fits(Stack):
    """Its first image, and those named alike but for a number. Weights and tables are copied."""

    is_measured = True

    def __init__(self, file: IO[bytes], extension: str | None = None) -> None:
        # Odd cards are mended, and a file that is cut short gets an error below.
        with warnings.catch_warnings(action="ignore"):
            self._open(file, extension)

    def _open(self, file: IO[bytes], extension: str | None) -> None:
        self.file, self.units = file, _library().open(file, memmap=False, lazy_load_hdus=False)
        images = [unit for unit in self.units if unit.is_image and len(unit.shape) >= 2]
        if not images:
            raise ValueError("it holds no image")
        stems = [unit.name.rstrip("0123456789") for unit in images]
        stem = "SCI" if "SCI" in stems else stems[0]
        self.images = [unit for unit, own in zip(images, stems, strict=True) if own == stem]
        if extension is not None:
            self.images = [unit for unit in images if unit.name == extension.upper()]
        if not self.images:
            raise ValueError(f"its images are {', '.join(unit.name for unit in images)}")
        others = (u for u in self.units if u.size and not any(u is own for own in self.images))
        self.others = sorted({unit.name or "unnamed" for unit in others})
        self.series, self.places = [], []
        headers = (
            h for u in self.images if len(u.shape) == 2 for h in (u.header, self.units[0].header)
        )
        self.mosaic = next((h["BAYERPAT"] for h in headers if _is_mosaic(h.get("BAYERPAT"))), None)
        last = self.units.fileinfo(len(self.units) - 1)
        if last["datLoc"] + last["datSpan"] - _BLOCK >= file.seek(0, 2):
            raise ValueError("the file is cut short")
        for unit in self.images:
            outer = unit.shape[:-2]
            planes = len(self) + np.arange(math.prod(outer)).reshape(outer)
            bands = max((n for n, length in enumerate(outer) if length > 1), default=0)
            axes = "".join("QB"[n == bands] for n in range(len(outer)))
            self.series.append(Series.of(planes, axes, unit.shape[-2:], _spacing(unit.header)))
            self.places.append((int(planes.flat[0]), unit, unit.header.copy()))

    def _decoded(self, plane: int) -> Picture:
        first, unit, header = next(place for place in self.places[::-1] if place[0] <= plane)
        index: Any = tuple(map(int, np.unravel_index(plane - first, unit.shape[:-2])))
        index = *index, slice(None), slice(None)
        pixels = unit.section[index]
        good = [test(other.section[index]) for other, test in quality_of(unit, self.units)]
        return Picture(
            pixels.astype(pixels.dtype.newbyteorder("=")),
            extras={"header": header},
            trusted=np.logical_and.reduce(good) if good else None,
        )

    def write(self, file: IO[bytes], planes: Iterable[Picture]) -> None:
        planes = iter(planes)
        for number, unit in enumerate(self.units):
            if any(unit is image for image in self.images):
                own = islice(planes, math.prod(unit.shape[:-2]))
                stream(file, own, unit.shape[:-2], primary=number == 0)
                continue
            place = self.units.fileinfo(number)
            end = place["datLoc"] + place["datSpan"]
            for start in range(place["hdrLoc"], end, 1000 * _BLOCK):
                self.file.seek(start)
                length = min(1000 * _BLOCK, end - start)
                file.write(self.file.read(length).ljust(length, b"\0"))


def _is_mosaic(pattern: Any) -> bool:
    return str(pattern or "").strip().upper() not in ("", "NONE", "MONO", "INVALID")


def _spacing(header: Any) -> Spacing | None:
    from astropy.wcs import WCS

    with suppress(Exception):
        y = x = float(header.get("PIXSCALE") or header.get("PIXELSCL") or 0)
        if (sky := WCS(header, naxis=2)).has_celestial:
            x, y = (float(own.to_value("arcsec")) for own in sky.proj_plane_pixel_scales())
        return Spacing(None, y, x, "arcsec") if x > 0 and y > 0 else None
    return None


def header_for(spacing: Spacing) -> Any:
    return _library().Header({"PIXSCALE": math.sqrt(spacing.y * spacing.x)})


def write(file: IO[bytes], pages: list[Picture]) -> None:
    """Pages that share a header and a shape are one cube. Colours become planes."""
    cubes = groupby(pages, lambda page: (id(page.extras.get("header")), page.pixels.shape))
    for number, (_, group) in enumerate(cubes):
        own = list(group)
        stream(file, own, [len(own)] * (len(own) > 1), primary=number == 0)


def stream(
    file: IO[bytes], pages: Iterable[Picture], outer: Sequence[int], primary: bool = True
) -> None:
    """One image whose planes run over `outer`, under the first page's header.

    astropy's `StreamingHDU` takes neither unsigned pixels nor a file without a name.
    """
    first = next(pages := iter(pages))
    dtype, (height, width, *colours) = first.pixels.dtype, first.pixels.shape
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(dtype.name, dtype.name))
    # Bytes are unsigned and wider numbers signed. Others are stored with their top bit flipped.
    flipped = dtype.kind == ("i" if dtype.itemsize == 1 else "u")
    shape = *outer, *colours, height, width
    header = _header(first.extras.get("header"), shape, dtype, flipped, primary)
    file.write(header.tostring().encode("ascii"))
    for page in chain([first], pages):
        stored = np.moveaxis(np.atleast_3d(page.pixels), -1, 0).astype(
            dtype.newbyteorder(">"), order="C"
        )
        stored.view(np.uint8).reshape(-1, dtype.itemsize)[:, 0] ^= 128 * flipped
        file.write(stored.tobytes())
    file.write(bytes(-math.prod(shape) * dtype.itemsize % _BLOCK))


def _header(
    source: Any, shape: Sequence[int], dtype: np.dtype[Any], flipped: bool, primary: bool
) -> Any:
    """The cards that state the layout, and then all of the source's others."""
    bits, fits = 8 * dtype.itemsize, _library()
    header = fits.Header([("SIMPLE", True) if primary else ("XTENSION", "IMAGE")])
    header.update(BITPIX=-bits if dtype.kind == "f" else bits, NAXIS=len(shape))
    header.update({f"NAXIS{n}": length for n, length in enumerate(shape[::-1], start=1)})
    header.update({"EXTEND": True} if primary else {"PCOUNT": 0, "GCOUNT": 1})
    if flipped:
        header.update(BSCALE=1, BZERO=-128 if bits == 8 else 2 ** (bits - 1))
    if source is None:
        header["ROWORDER"] = "TOP-DOWN"
        return header
    with warnings.catch_warnings(action="ignore"):
        source = source.copy(strip=True)
        for key in *_STALE, *["BLANK"] * (dtype.kind == "f"):
            source.remove(key, ignore_missing=True, remove_all=True)
        for card in source.cards:
            card.verify("silentfix+ignore")
            header.append(card, end=True)
    header.add_history("Written by torchdeblur")
    return header
