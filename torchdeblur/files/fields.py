"""Field files: the grid of kernels of a blur that changes across the frame, as a NumPy archive."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import npy
from .atomic import created
from .kernels import FIELD_SUFFIX, MAX_KERNEL_SIZE, as_array, check_size, limit
from .picture import FileError, PathName, blamed_on

_VERSION = 1
_MOST_KERNELS = 64
"""A file may hold as many taps as this many kernels of the largest size."""


def read_field(
    path: PathName, *, max_size: int = MAX_KERNEL_SIZE
) -> tuple[NDArray[Any], tuple[int, int]]:
    """The `kernels` and the `shape` of the image that they are for, as `SpaceVariantBlur` takes."""
    with blamed_on(Path(path)):
        try:
            with zipfile.ZipFile(path) as archive:
                version = _member(archive, "version", 1)
                if version.dtype.kind not in "ui" or version.item() != _VERSION:
                    raise ValueError(f"it has format version {version}: upgrade torchdeblur")
                kernels = _member(archive, "kernels", _MOST_KERNELS * max_size**2)
                shape = _member(archive, "shape", 2)
        except (KeyError, zipfile.BadZipFile):
            raise ValueError("it is not a saved field, with version, kernels and shape") from None
        check_size(kernels.shape[-2:], max_size)
        return kernels, _checked(kernels, shape)


def write_field(
    path: PathName, kernels: Any, shape: Sequence[int], *, overwrite: bool = False
) -> None:
    """Write the `kernels` of a `SpaceVariantBlur` for images of `shape` `(H, W)`, atomically."""
    path, taps = Path(path), as_array(kernels)
    if path.suffix.lower() != FIELD_SUFFIX:
        raise FileError(f"{path}: a field is saved as {FIELD_SUFFIX}")
    taps = taps[0] if taps.ndim == 5 and len(taps) == 1 else taps
    with blamed_on(path):
        members = {"version": _VERSION, "kernels": taps, "shape": _checked(taps, np.array(shape))}
    with created(path, overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        for name, values in members.items():
            # Without the time of writing, the same field gives the same file.
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w") as member:
                np.save(member, values, allow_pickle=False)


def _member(archive: zipfile.ZipFile, name: str, most: int) -> NDArray[Any]:
    with archive.open(f"{name}.npy") as file:
        if math.prod(shape := npy.header_shape(file)) > most:
            raise ValueError(f"its {name} of shape {shape} is over the limit ({limit()})")
        file.seek(0)
        return np.load(file, allow_pickle=False)


def _checked(kernels: NDArray[Any], shape: NDArray[Any]) -> tuple[int, int]:
    if kernels.ndim not in (4, 5) or kernels.size == 0 or not np.isfinite(kernels).all():
        raise ValueError(f"a field must be finite and (rows, columns, h, w), not {kernels.shape}")
    if shape.shape != (2,) or shape.dtype.kind not in "ui" or shape.min() < 1:
        raise ValueError(f"a field's shape is the image's (H, W), not {shape}")
    return int(shape[0]), int(shape[1])
