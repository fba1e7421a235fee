"""From the command's flags to restored pages."""

import argparse
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..api import Deblurred, Verdict, deblur, deconvolve
from ..blind.base import KernelEstimator
from ..camera.model import Camera
from ..core.kernels import as_fields, as_kernels, in_own_window, normalised
from ..core.names import named, one_of
from ..dispatch import choose_pair
from ..files.fields import read_field
from ..files.images import blamed_on, read_image
from ..files.kernels import FIELD_SUFFIX, MAX_KERNEL_SIZE, read_kernel
from ..files.picture import Picture
from ..nonblind import METHODS
from ..nonblind.base import Deconvolution
from ..operators.field import KernelField, changed
from ..operators.space_variant import SpaceVariantBlur
from ..qr import qr_pattern


@dataclass(frozen=True)
class Restored:
    picture: Picture
    kernel: Any
    field: Any = None
    """The kernels `(rows, columns, h, w)`, if the blur varies."""
    confidence: float | None = None
    verdict: Verdict | None = None
    camera: dict[str, float | bool] | None = None


def choose_device(name: str | None, local_rank: int) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", local_rank % max(torch.cuda.device_count(), 1))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {name!r}: {str(error).splitlines()[0]}") from None
    return device


class Restorer:
    """Checks the flags once, before any file is touched."""

    def __init__(self, options: argparse.Namespace, device: torch.device) -> None:
        self.options, self.device = options, device
        self.kernel: Any = None
        limit = options.max_kernel_size or MAX_KERNEL_SIZE
        if (options.kernel_size or 0) > limit:
            raise ValueError(f"--kernel-size is over the limit of {limit} (--max-kernel-size)")
        if options.kernel:
            self.kernel = _read_blur(options.kernel, options.ndim, limit)
        settings = {"ndim": options.ndim, "memory": options.memory and options.memory * 1e9}
        settings |= dict(options.option)
        self.method = named("method", options.method, METHODS, Deconvolution, **settings)
        parts = [field.name for field in fields(Camera)]
        self.camera = Camera(
            **{one_of("part of the camera", k, parts): v for k, v in options.camera}
        )
        pattern = qr_pattern(*options.qr[:2]) if options.qr else self._pattern_files()
        self.pair = self._pair(*pattern)

    @property
    def is_paged(self) -> bool:
        """Whether a given field has a grid for each page, which must not go to several files."""
        return isinstance(self.kernel, SpaceVariantBlur) and len(self.kernel.kernels) > 1

    def _pattern_files(self) -> tuple[Any, ...]:
        if not self.options.pattern:
            return ()
        known = np.atleast_3d(read_image(self.options.known).pixels).max(-1)
        return read_image(self.options.pattern).pixels, known > known.max() / 2

    def _pair(
        self, pattern: Any = None, known: Any = None
    ) -> tuple[KernelEstimator, Deconvolution]:
        settings = dict(self.options.estimator_option)
        return choose_pair(self.options.estimator, self.method, pattern, known, settings)

    def _pair_for(self, height: int, width: int) -> tuple[KernelEstimator, Deconvolution]:
        """Only a QR code's pattern depends on the image."""
        if not self.options.qr:
            return self.pair
        version, module_size, *corner = self.options.qr
        place = (corner[0], corner[1]) if corner else None
        return self._pair(*qr_pattern(version, module_size, shape=(height, width), corner=place))

    @torch.inference_mode()
    def __call__(self, pages: list[Picture]) -> list[Restored]:
        """Pages of one shape and type, as a batch."""
        images = (
            torch.stack([self._tensor(page) for page in pages])
            if len(pages) > 1
            else self._tensor(pages[0])[None]
        )
        # Float files mark missing pixels with NaN. They are left out, and stay as they are.
        mask = None if images.sum().isfinite() else images.isfinite()
        estimator, method = self._pair_for(*images.shape[-2:])
        if self.kernel is None:
            size = self.options.kernel_size
            result = deblur(images, size, estimator, method, mask=mask, camera=self.camera)
            sharp, findings = result.image, [_findings(result, n, size) for n in range(len(pages))]
        else:
            blur, findings = self._given(method, images)
            sharp = deconvolve(images, blur, method, mask=mask, camera=self.camera)
        if not (sharp.amax() - sharp.amin()).isfinite():
            raise ValueError(
                f"{self.options.method} diverged: try a larger weight or fewer iterations"
            )
        sharp = sharp if mask is None else torch.where(mask, sharp, images)
        del images
        pixels = (image.movedim(0, -1).cpu().numpy() for image in sharp)
        return [
            Restored(page.with_pixels(values.reshape(page.pixels.shape)), *found)
            for page, values, found in zip(pages, pixels, findings, strict=True)
        ]

    def _given(self, method: Deconvolution, images: Tensor) -> tuple[Any, list[tuple[Any, ...]]]:
        """The blur of `--kernel`, and what `Restored` holds of it for each image."""
        if not isinstance(self.kernel, SpaceVariantBlur):
            return self.kernel, [(self.kernel,)] * len(images)
        grids, shape = self.kernel.kernels, self.kernel.frame.shape
        field = KernelField.over(as_fields(grids, images), shape)
        middle = (images.new_full((1, 1), (n - 1) / 2).expand(len(field), 1) for n in shape)
        found = zip(field.at(*middle)[:, 0, 0].cpu().numpy(), grids.numpy(), strict=True)
        blur = SpaceVariantBlur(changed(field, normalised).kernels, shape, method.boundary)
        return blur, list(found) * (len(images) // len(field))

    def _tensor(self, page: Picture) -> Tensor:
        # Float32 would round the values of wider types.
        wide = page.pixels.dtype.itemsize > (4 if page.pixels.dtype.kind == "f" else 2)
        pixels = page.pixels if page.pixels.ndim > page.ndim else page.pixels[..., None]
        return torch.from_numpy(
            np.moveaxis(pixels, -1, 0).astype(np.float64 if wide else np.float32, order="C")
        ).to(self.device)


def _read_blur(path: str, ndim: int, limit: int) -> Any:
    """A kernel, or the operator of a field."""
    if Path(path).suffix.lower() == FIELD_SUFFIX:
        grids, shape = read_field(path, max_size=limit)
        kernel = grids.reshape(-1, math.prod(grids.shape[-4:-2]), *grids.shape[-2:])
        # One kernel suits images of any size.
        blur: Any = kernel[0, 0] if kernel.shape[:2] == (1, 1) else SpaceVariantBlur(grids, shape)
    else:
        blur = kernel = read_kernel(path, ndim=ndim, max_size=limit)
    with blamed_on(path):
        as_kernels(kernel, ndim)
    return blur


def _findings(result: Deblurred[Tensor], row: int, size: int | None) -> tuple[Any, ...]:
    """What `Restored` holds beside the picture, for one image of a batch."""
    kernel, confidence = result.kernel[row, 0], float(torch.as_tensor(result.confidence)[row])
    parts = {name: values[row].item() for name, values in vars(result.camera).items()}
    return (
        (kernel if size else in_own_window(kernel)).cpu().numpy(),
        _field_of(result, row),
        None if np.isnan(confidence) else confidence,
        result.verdict[row],
        {k: v if isinstance(v, bool) else float(f"{v:.4g}") for k, v in parts.items()},
    )


def _field_of(result: Deblurred[Tensor], row: int) -> Any:
    grid = None if result.field is None else result.field[row]
    return None if grid is None or (grid == grid[0, 0]).all() else in_own_window(grid).cpu().numpy()
