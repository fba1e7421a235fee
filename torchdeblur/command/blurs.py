"""The blur that the flags give, fitted to each file's channels, depth and pixels."""

import argparse
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from .. import psf
from ..core.kernels import as_kernels
from ..files.fields import read_field
from ..files.kernels import FIELD_SUFFIX, MAX_KERNEL_SIZE, check_size
from ..files.picture import MAX_PIXELS, blamed_on
from ..files.stack import Series, Spacing
from ..operators.space_variant import SpaceVariantBlur
from ..psf.grid import LONGEST
from ..psf.measures import faults
from ..psf.preparation import centred
from .psfs import Source, channels_of, field_of_stars, in_channels, is_file, source_of

_SAME_PIXELS = 0.02


@dataclass(frozen=True)
class Given:
    """A kernel, the operator of a field, or None if the blur is to be found."""

    blur: Any
    ndim: int
    spacing: Spacing | None = None

    @property
    def is_paged(self) -> bool:
        """Whether it has a blur for each page, which must not go to several files."""
        if isinstance(self.blur, SpaceVariantBlur):
            return len(self.blur.kernels) > 1
        return self.blur is not None and self.blur.ndim > self.ndim and len(self.blur) > 1

    def part(self, pages: Sequence[int], of: int, channel: int | None) -> Self:
        """For some of a file's pages, and for one channel if they are not colours."""
        varies, blur = isinstance(self.blur, SpaceVariantBlur), self.blur
        if self.is_paged:
            if len(kernels := blur.kernels if varies else blur) != of:
                raise ValueError(f"{len(kernels)} kernels or grids do not fit its {of} page(s)")
            own = kernels[list(pages)]
            blur = SpaceVariantBlur(own, blur.frame.shape) if varies else own
        if channel is not None and isinstance(blur, np.ndarray) and blur.ndim > self.ndim:
            blur = blur[:, [channel % blur.shape[1]]]
        return replace(self, blur=blur)


class Blurs:
    """Reads and checks what the flags name, before any file is touched."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.limit = options, options.max_kernel_size or MAX_KERNEL_SIZE
        if np.max(options.kernel_size or 0) > self.limit:
            raise ValueError(f"--kernel-size is over the limit of {self.limit} (--max-kernel-size)")
        LONGEST.set(self.limit)
        self.names = options.psf or [options.kernel] * bool(options.kernel)
        self.field, self.sources = None, []
        self.fitted: dict[Any, Given] = {}
        if len(self.names) == 1 and Path(self.names[0]).suffix.lower() == FIELD_SUFFIX:
            self.field = _read_field(self.names[0], self.limit)
            return
        limits = self.limit, options.max_pixels or MAX_PIXELS
        if len(self.names) == 1:
            self.field = field_of_stars(self.names[0], options.kernel_size, limits[1])
        if self.field is not None:
            return
        self.sources = [source_of(name, options.kernel_size, *limits) for name in self.names]
        if options.kernel_size and not options.prepare_psf and any(map(is_file, self.names)):
            raise ValueError("--kernel-size crops a PSF from a file only with --prepare-psf")

    def for_series(self, image: Series) -> Given:
        ndim = self.options.ndim or max((s.ndim_for(image) for s in self.sources), default=2)
        if not self.sources:
            return Given(self.field, ndim)
        if ndim == 3 and not (self.options.ndim or image.axes):
            raise ValueError("the PSF is a volume, and this is none: for a stack pass --ndim 3")
        key = ndim, image.spacing, channels_of(image, ndim)
        if key not in self.fitted:
            # Only the last is kept, since every file may have pixels of another size.
            own = None if self.options.prepare_psf else self.sources[0].spacing
            spacing = own or image.spacing if self.options.psf else None
            self.fitted = {key: Given(self._kernel(image, ndim), ndim, spacing)}
        return self.fitted[key]

    def _kernel(self, image: Series, ndim: int) -> Any:
        named = zip(self.names, self.sources, strict=True)
        kernels = [self._one(name, source, image, ndim) for name, source in named]
        if len(kernels) > 1 and any(kernel.ndim > ndim for kernel in kernels):
            raise ValueError("of several --psf, each must be that of one channel")
        kernel = in_channels(kernels) if len(kernels) > 1 else kernels[0]
        count, channels = kernel.shape[1] if kernel.ndim > ndim else 1, channels_of(image, ndim)
        if count not in (1, channels):
            raise ValueError(f"it has {channels} channel(s), but there are PSFs for {count}")
        return kernel

    def _one(self, name: str, source: Source, image: Series, ndim: int) -> Any:
        kernel, own, wanted = source.kernel(image, ndim), *_pixel_sizes(source, image, ndim)
        with blamed_on(name):
            if kernel.ndim % 2 != ndim % 2:
                raise ValueError(
                    f"it is {2 + kernel.ndim % 2}-D, which does not suit --ndim {ndim}"
                )
            if self.options.prepare_psf and source.is_measured:
                size = self.options.kernel_size
                kernel = psf.prepare(kernel, size, pixel_size=own, image_pixel_size=wanted)
            elif own and wanted:
                sizes = (" x ".join(f"{n:.4g}" for n in sizes) for sizes in (own, wanted))
                fault = "its pixels are {} and the image's {} {}: --prepare-psf resamples it"
                unit = image.spacing and image.spacing.unit
                warnings.warn(f"{name}: {fault.format(*sizes, unit)}", stacklevel=1)
            if self.options.psf and source.is_measured:
                kernel = centred(kernel, ndim)
            check_size(kernel.shape, self.limit)
            for fault in faults(as_kernels(kernel, ndim).numpy(), centred=bool(self.options.psf)):
                warnings.warn(f"{name}: {fault}", stacklevel=1)
        return kernel


def _pixel_sizes(source: Source, image: Series, ndim: int) -> tuple[Any, Any]:
    """The PSF's and the image's, if both are known and they differ."""
    if not (source.spacing and image.spacing and source.spacing.unit == image.spacing.unit):
        return None, None
    steps = source.spacing.z, image.spacing.z
    own, wanted = (
        (spacing if all(steps) else spacing._replace(z=1.0)).along(ndim)
        for spacing in (source.spacing, image.spacing)
    )
    same = np.allclose(np.array(own), np.array(wanted), _SAME_PIXELS, 0)
    return (None, None) if same else (own, wanted)


def _read_field(path: str, limit: int) -> Any:
    grids, shape = read_field(path, max_size=limit)
    kernel = grids.reshape(-1, math.prod(grids.shape[-4:-2]), *grids.shape[-2:])
    with blamed_on(path):
        as_kernels(kernel, 2)
    # One kernel suits images of any size.
    return kernel[0, 0] if kernel.shape[:2] == (1, 1) else SpaceVariantBlur(grids, shape)
