"""FITS, by astropy. Rows stay in the order in which they are stored."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from typing import IO, Any

import numpy as np

from .optional import library
from .picture import Picture
from .quality import quality_of
from .stack import Series, Spacing, Stack

SUFFIXES = ".fits", ".fit", ".fts"
_BLOCK = 2880
_STALE = "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "BSCALE", "BZERO"
_ARCSECONDS = {"deg": 3600.0, "arcmin": 60.0, "arcsec": 1.0}


def _library() -> Any:
    return library("astropy.io.fits", "astropy", "fits", "FITS")


class Fits(Stack):
    """Its first image, and those named alike but for a number. Weights and tables are copied."""

    suffix, is_measured = ".fits", True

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

    def close(self) -> None:
        self.units.close(closed=False)


def _is_mosaic(pattern: Any) -> bool:
    return str(pattern or "").strip().upper() not in ("", "NONE", "MONO", "INVALID")


def _spacing(header: Any) -> Spacing | None:
    """The lengths of the columns of the world coordinates' matrix."""
    has_matrix = any(f"CD{i}_{j}" in header for i in (1, 2) for j in (1, 2))

    def entry(i: int, j: int) -> float:
        if has_matrix:
            return float(header.get(f"CD{i}_{j}", 0))
        return float(header.get(f"CDELT{i}", 1)) * float(header.get(f"PC{i}_{j}", i == j))

    try:
        if str(header.get("CTYPE1", "")).startswith(("RA--", "GLON", "ELON", "HPLN")):
            unit = _ARCSECONDS[str(header.get("CUNIT1", "deg")).strip().lower()]
            x, y = (unit * math.hypot(entry(1, j), entry(2, j)) for j in (1, 2))
        else:
            x = y = float(header.get("PIXSCALE") or header.get("PIXELSCL") or 0)
    except (KeyError, TypeError, ValueError):
        return None
    return Spacing(None, y, x, "arcsec") if x > 0 and y > 0 else None


def header_for(spacing: Spacing) -> Any:
    return _library().Header({"PIXSCALE": math.sqrt(spacing.y * spacing.x)})


def shapes(file: IO[bytes]) -> list[tuple[int, ...]]:
    return [(*series.planes.shape, *series.plane) for series in Fits(file).series]


def read(file: IO[bytes]) -> list[Picture]:
    stack = Fits(file)
    return [stack.read(plane) for plane in range(len(stack))]


def write(file: IO[bytes], pages: list[Picture]) -> None:
    """Pages that share a header and a shape are one cube. Colours become planes."""
    for number, (_, group) in enumerate(
        groupby(pages, lambda page: (id(page.extras.get("header")), page.pixels.shape))
    ):
        own = list(group)
        stream(file, own, [len(own)] * (len(own) > 1), primary=number == 0)


def stream(
    file: IO[bytes], pages: Iterable[Picture], outer: Sequence[int], primary: bool = True
) -> None:
    """One image whose planes run over `outer`, under the first page's header."""
    first = next(pages := iter(pages))
    if first.alpha is not None or first.cmyk:
        raise ValueError("FITS has no room for alpha or inks: use TIFF")
    dtype, (height, width, *colours) = first.pixels.dtype, first.pixels.shape
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(dtype.name, dtype.name))
    # Bytes are unsigned and wider numbers signed. Others are stored with their top bit flipped.
    flipped = dtype.kind == ("i" if dtype.itemsize == 1 else "u")
    shape = *outer, *colours, height, width
    header = _header(first.extras.get("header"), shape, dtype, flipped, primary)
    file.write(header.tostring().encode("ascii"))
    for plane in chain.from_iterable(map(_colours, chain([first], pages))):
        stored = plane.astype(dtype.newbyteorder(">"), order="C")
        stored.view(np.uint8).reshape(-1, dtype.itemsize)[:, 0] ^= 128 * flipped
        file.write(stored.tobytes())
    file.write(bytes(-math.prod(shape) * dtype.itemsize % _BLOCK))


def _colours(page: Picture) -> Iterator[Any]:
    return iter(np.moveaxis(np.atleast_3d(page.pixels), -1, 0))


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
