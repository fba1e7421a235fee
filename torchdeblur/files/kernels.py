"""Kernel files: images, `.npy`, `.mat` and text."""

import io
import os
import re
import uuid
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from ..core.names import option
from . import fits
from .atomic import created
from .formats import FORMATS, IMAGE_SUFFIXES, NPY, open_stack, regular
from .images import read_image
from .kernel_text import parse_table
from .picture import MAX_PIXELS, FileError, PathName, Picture, blamed_on, opacity
from .stack import Pages, Spacing

MAX_KERNEL_SIZE = 2048
"""The longest side that a kernel file may claim."""
KERNEL_SUFFIXES = (".npy", ".png", ".tif", ".tiff", ".fits", ".mat", ".txt", ".csv")
FIELD_SUFFIX = ".npz"
_OUR_MAT = b"MATLAB 5.0 MAT-file, from torchdeblur"
_EXACT = b"torchdeblur kernel 1\0\0"
"""How the PNG text chunk with the exact taps begins. The number is its format's version."""


def read_kernel(path: PathName, *, ndim: int = 2, max_size: int = MAX_KERNEL_SIZE) -> NDArray[Any]:
    """A kernel as stored, not normalised: `(h, w)`, or `(1, C, h, w)` if its channels differ.

    Those are a picture's colours, a hyperstack's channels or a FITS cube's bands. What is
    transparent is zero. With `ndim=3` the planes are a depth.
    MATLAB's volumes are turned from `(y, x, z)`, but for those that `write_kernel` wrote.
    A `.mat` file with several matrices is named as `file.mat:variable`, and a FITS extension as
    `file.fits:NAME`.
    """
    file, variable = split_variable(path)
    suffix = file.suffix.lower()
    with blamed_on(file):
        if suffix == FIELD_SUFFIX:
            raise ValueError("an archive holds a field, which read_field reads")
        if suffix == ".mat":
            kernel = _read_mat(file, variable, max_size)
        elif suffix in IMAGE_SUFFIXES:
            kernel = read_channels(path, ndim, max_size)
        elif file.stat().st_size > 64 * max_size**2:
            raise ValueError(f"it is too long for a kernel of at most {max_size} px ({limit()})")
        else:
            kernel = parse_table(file.read_bytes())
        check_size(kernel.shape, max_size)
        if kernel.dtype.kind not in "buif" or not np.isfinite(kernel).all():
            raise ValueError("the kernel is complex, or holds NaN or infinity")
        return kernel


def read_channels(
    name: PathName, ndim: int, max_size: int, max_pixels: int = MAX_PIXELS
) -> NDArray[Any]:
    """An image file in a kernel's layout. Of several series, the first."""
    path, extension = split_variable(name)
    with open_stack(path, max_pixels, extension) as stack:
        series = stack.series[0]
        check_size((*series.planes.shape, *series.plane), max_size)
        if stack.form is NPY:
            return stack.read(0).pixels
        if isinstance(stack, Pages) or len(series.plane) > 2:
            return _taps(read_image(path, ndim=ndim, max_pixels=max_pixels))
        if len(planes := series.arranged(ndim)) > 1:
            volume = f"for a volume pass {option('ndim', 3)}"
            cause = volume if ndim == 2 else "a PSF is one volume a channel"
            raise ValueError(f"it has {planes.size} planes: {cause}")
        taps = np.array([[_visible(stack.read(n)) for n in own] for own in planes[0]])
    taps = taps if ndim == 3 else taps[:, 0]
    return taps[0] if len(taps) == 1 else taps[None]


def split_variable(path: PathName) -> tuple[Path, str | None]:
    found = re.fullmatch(r"(.+\.(?:mat|fits|fit|fts|fz)):(.*)", os.fspath(path), re.DOTALL)
    return (Path(found[1]), found[2]) if found else (Path(path), None)


def limit() -> str:
    return option("max_size", flag="--max-kernel-size")


def check_size(shape: tuple[int, ...], max_size: int) -> None:
    if max(shape, default=0) > max_size:
        raise ValueError(f"a kernel of {max(shape)} px is over the limit of {max_size} ({limit()})")


def _read_mat(path: Path, variable: str | None, max_size: int) -> NDArray[Any]:
    from scipy.io import loadmat, whosmat

    with regular(path) as file:
        header = file.read(len(_OUR_MAT))
        if header.startswith(b"MATLAB 7.3"):
            raise ValueError("it is in MATLAB's format 7.3: save it with -v7")
        numeric = ("double", "single", "logical", "int", "uint")
        shapes = {name: shape for name, shape, kind in whosmat(file) if kind.startswith(numeric)}
        matrices = [name for name, shape in shapes.items() if max(shape) > 1] or list(shapes)
        names = [variable] if variable else matrices
        if len(names) != 1 or names[0] not in shapes:
            held = ", ".join(shapes) or "it has none"
            raise ValueError(f"name one matrix ({held}) as {path.name}:NAME")
        check_size(shapes[names[0]], max_size)
        taps = loadmat(file, variable_names=names)[names[0]]
    if taps.ndim == 3 and header != _OUR_MAT:
        # MATLAB's third axis is a volume's depth, or a picture's colours.
        taps = np.moveaxis(taps, 2, 0)
    return np.ascontiguousarray(taps)


def _visible(picture: Picture) -> NDArray[Any]:
    share = opacity(picture)
    if share is None or (share == 1).all():
        return picture.pixels
    painted = picture.pixels if picture.extras.get("premultiplied") else picture.pixels * share
    # A path that was painted in black shows only in its alpha.
    return painted if painted.any() else np.broadcast_to(share, painted.shape).copy()


def _taps(picture: Picture) -> NDArray[Any]:
    pixels = _visible(picture)
    for _, body in picture.extras.get("chunks", []):
        if body.startswith(_EXACT):
            text = zlib.decompressobj().decompress(body[len(_EXACT) :], 64 * pixels.size)
            exact = parse_table(text)
            # An editor keeps the text of a picture that it changes.
            if np.array_equal(_as_picture(exact), pixels):
                return exact
    if pixels.ndim == picture.ndim:
        return pixels
    return pixels[..., 0] if (pixels == pixels[..., :1]).all() else np.moveaxis(pixels, -1, 0)[None]


def _as_picture(kernel: NDArray[Any]) -> NDArray[np.uint16]:
    return np.rint(65535 * (kernel.astype(np.float64) / kernel.max()).clip(0)).astype(np.uint16)


def _as_text(kernel: NDArray[Any], separator: str) -> bytes:
    np.savetxt(buffer := io.BytesIO(), kernel, "%.16e", separator)
    return buffer.getvalue()


def as_array(kernel: Any) -> NDArray[Any]:
    return np.asarray(kernel.detach().cpu() if hasattr(kernel, "detach") else kernel)


def write_kernel(path: PathName, kernel: Any, *, overwrite: bool = False) -> None:
    """Write a kernel atomically, so that it reads back exactly.

    The extension chooses `.npy`, `.mat`, text, FITS, float TIFF, or a 16-bit PNG that also holds
    the taps as text. Volumes and channels need `.npy`, `.mat`, TIFF or FITS.
    """
    write_psf(Path(path), as_array(kernel), None, overwrite)


def check_suffix(path: Path, shape: tuple[int, ...]) -> str | None:
    """Refuse a format that cannot hold a kernel of this shape. Returns its axes in a TIFF file."""
    shape, suffix = shape[2:] if shape[:2] == (1, 1) and shape[3:] else shape, path.suffix.lower()
    axes = {2: "YX", 3: "ZYX", 4: "CYX", 5: "CZYX"}.get(len(shape))
    # Readers of TIFF and FITS drop an axis of one tap, and know no batch.
    plain = axes and (len(shape) < 4 or shape[0] == 1) and min(shape[-len(axes) :]) > 1
    able = [
        ".npy",
        ".mat",
        *[".tif", ".tiff"] * bool(plain),
        *[".fits"] * (bool(plain) and axes != "CZYX"),
    ]
    if suffix not in (able := [*KERNEL_SUFFIXES] if len(shape) == 2 else able):
        raise FileError(f"{path}: a kernel {shape} is saved exactly only as {', '.join(able)}")
    return axes if plain else None


def write_psf(path: Path, taps: NDArray[Any], spacing: Spacing | None, overwrite: bool) -> None:
    """The same, with the pixels' size where TIFF or FITS has room for it."""
    axes, suffix, unit = (
        check_suffix(path, taps.shape),
        path.suffix.lower(),
        spacing and spacing.unit,
    )
    taps = taps[0, 0] if taps.ndim > 3 and taps.shape[:2] == (1, 1) else taps
    with created(path, overwrite) as file:
        if axes and suffix in (".tif", ".tiff") and (unit == "µm" or taps.ndim > 2):
            sizes = zip("ZYX", spacing[:3] if spacing and unit == "µm" else (), strict=False)
            stated = {f"PhysicalSize{axis}": size for axis, size in sizes if size}
            # A fixed identity, so that the same kernel gives the same file.
            metadata = {"axes": axes} | (stated and stated | {"UUID": str(uuid.UUID(int=0))})
            planes = taps.reshape(taps.shape[-len(axes) :])
            tifffile.imwrite(
                file, planes, photometric="minisblack", metadata=metadata, ome=bool(stated)
            )
        elif suffix == ".fits":
            extras = {"header": fits.header_for(spacing)} if spacing and unit == "arcsec" else {}
            fits.write(
                file, [Picture(x, extras=extras) for x in taps.reshape(-1, *taps.shape[-2:])]
            )
        elif suffix == ".png":
            chunk = b"zTXt", _EXACT + zlib.compress(_as_text(taps, " "))
            FORMATS[suffix].write(file, [Picture(_as_picture(taps), extras={"chunks": [chunk]})])
        elif suffix in FORMATS:
            FORMATS[suffix].write(file, [Picture(taps)])
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {"kernel": taps})
            # Without the time of writing, the same kernel gives the same file.
            file.seek(0)
            file.write(_OUR_MAT.ljust(116))
        else:
            file.write(_as_text(taps, "," if suffix == ".csv" else " "))
