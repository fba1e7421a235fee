"""From the command's flags to restored pages."""

import argparse
from dataclasses import dataclass, fields
from inspect import signature
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..api import Deblurred, Verdict, deblur
from ..blind.base import KernelEstimator, KernelSize
from ..camera.model import Camera, converted, reported
from ..camera.observation import observe
from ..core.images import trusted
from ..core.kernels import as_fields, as_kernels, in_own_window, normalised
from ..core.names import named, one_of
from ..dispatch import choose_pair, restore
from ..files.images import read_image
from ..files.picture import MAX_PIXELS, Picture
from ..files.stack import Spacing
from ..nonblind import METHODS
from ..nonblind.base import Deconvolution, prior_names
from ..operators.field import KernelField, changed
from ..operators.space_variant import SpaceVariantBlur
from ..qr import qr_pattern
from . import raw_light
from .blurs import Blurs, Given
from .devices import Devices
from .masks import Masks, marked
from .pixels import as_batch, as_page, is_a_cameras
from .psfs import is_an_instruments

Findings = dict[str, Any]
"""What `Restored` holds beside the picture."""


@dataclass(frozen=True)
class Restored:
    picture: Picture
    clipped: NDArray[np.intp]
    """How many values that are no photograph's did not fit their type, in each row or plane."""
    kernel: Any
    field: Any = None
    """The kernels `(rows, columns, h, w)`, if the blur varies."""
    confidence: float | None = None
    verdict: Verdict | None = None
    camera: dict[str, float | bool] | None = None
    prior: str | None = None
    spacing: Spacing | None = None
    """The size of a given PSF's pixels."""


class Restorer:
    """Checks the flags once, before any file is touched."""

    def __init__(self, options: argparse.Namespace, devices: Devices) -> None:
        self.options, self.devices, self.blurs = options, devices, Blurs(options)
        self.methods: dict[int, Deconvolution] = {}
        self.max_pixels = options.max_pixels or MAX_PIXELS
        self.masks = Masks(options.mask, self.max_pixels)
        parts = [field.name for field in fields(Camera)]
        self.camera = {one_of("part of the camera", k, parts): v for k, v in options.camera}
        Camera(**self.camera)
        if options.qr and ((17 + 4 * options.qr[0]) * options.qr[1]) ** 2 > self.max_pixels:
            raise ValueError("--qr asks for more pixels than an image may have (--max-pixels)")
        self.pattern = qr_pattern(*options.qr[:2]) if options.qr else self._pattern_files()
        self._pair(self.method(options.ndim or 2), *self.pattern)

    def method(self, ndim: int) -> Deconvolution:
        options = self.options
        if ndim not in self.methods:
            settings = {"ndim": ndim, "memory": options.memory and options.memory * 1e9}
            self.methods[ndim] = _built(options.method, settings | dict(options.option))
        return self.methods[ndim]

    @property
    def counts_photons(self) -> bool:
        """Whether a volume's method lets the noise grow with the light."""
        return self.options.method in ("auto", "adaptive-rl")

    def _evidence(self, page: Picture) -> dict[str, Any]:
        """What the file and the PSF say of whether it is a photograph."""
        if page.extras.get("measured") or any(map(is_an_instruments, self.options.psf)):
            return {"photograph": False}
        return {"photograph": True} if is_a_cameras(page) else {}

    @property
    def _takes_any_curve(self) -> bool:
        """Whether both steps model the camera, and no flag speaks of the pixels' own values."""
        options = self.options
        stated = {name for name, _ in (*options.option, *options.estimator_option, *options.camera)}
        of_values = stated & {"noise", "gamma", "white", "shot", "srgb", "data_range"}
        defaults = options.method in ("auto", "learned") and options.estimator == "auto"
        return defaults and not (of_values or self.pattern)

    def _pattern_files(self) -> tuple[Any, ...]:
        if not self.options.pattern:
            return ()
        pictures = read_image(self.options.pattern), read_image(self.options.known)
        known, alpha = marked(pictures[1]), pictures[0].alpha
        if alpha is not None and alpha.shape == known.shape:
            known = known & (alpha > 0)
        return pictures[0].pixels, known

    def _pair(
        self, method: Deconvolution, pattern: Any = None, known: Any = None
    ) -> tuple[KernelEstimator, Deconvolution]:
        settings = dict(self.options.estimator_option)
        return choose_pair(self.options.estimator, method, pattern, known, settings)

    def _pattern_for(self, height: int, width: int) -> tuple[Any, ...]:
        """Only a QR code's depends on the image."""
        if not self.options.qr:
            return self.pattern
        version, module_size, *corner = self.options.qr
        place = (corner[0], corner[1]) if corner else None
        return qr_pattern(version, module_size, shape=(height, width), corner=place)

    def __call__(self, pages: list[Picture], given: Given, **known: float) -> list[Restored]:
        """Pages of one kind, as a batch. `known` are parts of their camera, unless flags differ.

        If the blur is to be found, and no pattern is known, they may differ in size.
        """
        return self.devices.run(lambda device: self._restored(pages, given, known, device))

    @property
    def mixes_sizes(self) -> bool:
        """Whether pages of different sizes can go through together."""
        return not (self.options.kernel or self.options.psf or self.pattern)

    @torch.inference_mode()
    def _restored(
        self, pages: list[Picture], given: Given, known: dict[str, float], device: torch.device
    ) -> list[Restored]:
        stated = self._evidence(pages[0]) | known | self.camera
        is_raw = bool(pages[0].extras.get("linear"))
        rooted = is_raw and bool(stated["photograph"]) and self._takes_any_curve
        curve = {"gamma": raw_light.GAMMA if rooted else 1.0} if is_raw else {}
        camera, size = Camera(**curve | stated), self.options.kernel_size
        mixed = len({page.pixels.shape for page in pages}) > 1
        batches = [as_batch(own, device) for own in ([[p] for p in pages] if mixed else [pages])]
        images = [raw_light.encoded(x.images) if rooted else x.images for x in batches]
        exist, masks = [x.exist for x in batches], [x.mask for x in batches]
        del batches
        estimator, method = self._pair(
            self.method(given.ndim), *self._pattern_for(*images[0].shape[-2:])
        )
        if given.blur is None:
            results = _deblurred(images, masks, size, estimator, method, camera)
            sharp = [result.image for result in results]
            rows = ((result, n) for result in results for n in range(len(result.image)))
            findings = [_findings(result, n, size, rooted) for result, n in rows]
        else:
            blur, findings = _applied(given.blur, method, images[0])
            observation = observe(*trusted(images[0], masks[0], given.ndim), camera)
            image, used, priors = restore(method, observation, blur)
            sharp = [image]
            for n, prior in enumerate(prior_names(priors) or []):
                findings[n] |= {"prior": prior, "camera": _logged(reported(used), image, n, rooted)}
            del observation, image
        sharp = list(map(self._whole, sharp, images, exist))
        del images
        pictures = (image for own in sharp for image in (raw_light.decoded(own) if rooted else own))
        return [
            Restored(*as_page(page, image, self.options.dtype), **found)
            for page, image, found in zip(pages, pictures, findings, strict=True)
        ]

    def _whole(self, sharp: Tensor, images: Tensor, mask: Tensor | None) -> Tensor:
        sharp = sharp if mask is None else sharp.masked_fill(~mask, 0)
        if not (sharp.amax() - sharp.amin()).isfinite():
            raise ValueError(
                f"{self.options.method} diverged: try a larger weight or fewer iterations"
            )
        # Pixels that do not exist stay as they are.
        return sharp if mask is None else torch.where(mask, sharp, images)


def _deblurred(
    images: list[Tensor],
    masks: list[Tensor | None],
    size: KernelSize | None,
    estimator: KernelEstimator,
    method: Deconvolution,
    camera: Camera,
) -> list[Deblurred[Tensor]]:
    """Of one batch, or of several with one image each, which share the estimator's batch."""
    if len(images) == 1:
        return [deblur(images[0], size, estimator, method, mask=masks[0], camera=camera)]
    own = [None if mask is None else mask[0] for mask in masks]
    results = deblur([x[0] for x in images], size, estimator, method, mask=own, camera=camera)
    return [
        Deblurred(
            result.image[None],
            result.kernel[None, None],
            torch.as_tensor(result.confidence).view(1),
            converted(result.camera, lambda _, value: torch.as_tensor(value).view(1)),
            None if result.field is None else result.field[None],
            [result.prior] if isinstance(result.prior, str) else None,
        )
        for result in results
    ]


def _built(name: str, settings: dict[str, Any]) -> Deconvolution:
    try:
        return named("method", name, METHODS, Deconvolution, **settings)
    except TypeError as error:
        wanted = set(settings)
        able = [n for n, kind in METHODS.items() if wanted <= set(signature(kind).parameters)]
        if not able or name in able:
            raise
        raise TypeError(f"{error}. Try --method {' or '.join(able)}") from None


def _applied(blur: Any, method: Deconvolution, images: Tensor) -> tuple[Any, list[Findings]]:
    """A given blur as the method takes it, and what `Restored` holds of it for each image."""
    if not isinstance(blur, SpaceVariantBlur):
        return as_kernels(blur, method.ndim, images), [{"kernel": blur} for _ in images]
    grids, shape = blur.kernels, blur.frame.shape
    field = KernelField.over(as_fields(grids, images), shape)
    middle = (images.new_full((1, 1), (n - 1) / 2).expand(len(field), 1) for n in shape)
    found = list(zip(field.at(*middle)[:, 0, 0].cpu().numpy(), grids.numpy(), strict=True))
    blur = SpaceVariantBlur(changed(field, normalised).kernels, shape, method.boundary)
    return blur, [{"kernel": k, "field": f} for k, f in found * (len(images) // len(field))]


def _findings(
    result: Deblurred[Tensor], row: int, size: KernelSize | None, rooted: bool
) -> Findings:
    """For one image of a batch."""
    kernel, confidence = result.kernel[row, 0], float(torch.as_tensor(result.confidence)[row])
    return {
        "kernel": (kernel if size else in_own_window(kernel)).cpu().numpy(),
        "field": _field_of(result, row),
        "confidence": None if np.isnan(confidence) else confidence,
        "verdict": result.verdict[row],
        "camera": _logged(result.camera, result.image, row, rooted),
        "prior": result.prior and result.prior[row],
    }


def _logged(camera: Camera, images: Tensor, row: int, rooted: bool) -> dict[str, float | bool]:
    """The parts that were used, in the file's own units."""
    parts = {name: values[row].item() for name, values in camera._parts().items()}
    parts = raw_light.in_light(parts, images[row]) if rooted else parts
    unused: dict[Any, Any] = {True: ("offset", "gain"), False: ("grain", "shot", "oversampling")}
    parts = {k: v for k, v in parts.items() if k not in unused.get(parts.get("photograph"), ())}
    return {k: v if isinstance(v, bool) else float(f"{v:.4g}") for k, v in parts.items()}


def _field_of(result: Deblurred[Tensor], row: int) -> Any:
    grid = None if result.field is None else result.field[row]
    return None if grid is None or (grid == grid[0, 0]).all() else in_own_window(grid).cpu().numpy()
