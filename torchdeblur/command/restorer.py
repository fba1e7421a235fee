"""From the command's flags to restored pages."""

import argparse
import math
from dataclasses import dataclass, fields
from inspect import signature
from itertools import chain
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..api import deblur
from ..blind.base import KernelEstimator
from ..camera.levels import value_range
from ..camera.model import Camera, reported
from ..camera.observation import observe
from ..core.devices import Devices
from ..core.images import trusted
from ..core.kernels import as_fields, as_kernels, normalised
from ..core.names import named, one_of
from ..deblurred import Deblurred, Verdict
from ..dispatch import choose_pair, restore, share, weakened
from ..files.images import read_image
from ..files.picture import MAX_PIXELS, Picture
from ..files.stack import Spacing
from ..nonblind import METHODS
from ..nonblind.base import Deconvolution
from ..nonblind.solution import prior_names
from ..operators.field import KernelField, changed
from ..operators.space_variant import SpaceVariantBlur
from ..qr import qr_pattern
from ..regions.map.network import DISK, STRAIGHT
from ..regions.map.reading import blur_map
from . import raw_light
from .blurs import Blurs, Given
from .masks import Masks, marked
from .pixels import as_batch, is_a_cameras
from .psfs import is_an_instruments
from .storing import Plane

Findings = dict[str, Any]
"""What `Restored` holds beside the plane."""


@dataclass(frozen=True)
class Restored:
    plane: Plane
    kernel: Any
    field: Any = None
    """The kernels `(rows, columns, h, w)`, if the blur varies."""
    confidence: float | None = None
    verdict: Verdict | None = None
    camera: dict[str, float | bool] | None = None
    prior: str | None = None
    spacing: Spacing | None = None
    """The size of a given PSF's pixels."""
    text: str | None = None
    """What a barcode says."""
    regions: NDArray[np.float32] | None = None
    """For a report, the map: in each cell, how surely it shows motion, and defocus."""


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
        self._pair(self.method(options.ndim or 2), *self.pattern)[0].within(options.region)
        share(options.strength)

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
        of_values = stated & {"noise", "gamma", "white", "shot", "data_range"}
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
        if self.options.barcode:
            return self.devices.run(lambda device: _codes(pages, device))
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
        # The estimator takes a list, whose pictures may differ in size.
        groups = [[page] for page in pages] if given.blur is None else [pages]
        images, exist, masks = zip(*(as_batch(own, device) for own in groups), strict=True)
        images = tuple(map(raw_light.encoded, images)) if rooted else images
        pattern = self._pattern_for(*images[0].shape[-2:])
        steps = self._pair(self.method(given.ndim), *pattern)
        if given.blur is None:
            own = [None if mask is None else mask[0] for mask in masks]
            asked = {name: getattr(self.options, name) for name in ("region", "strength")}
            results = deblur([x[0] for x in images], size, *steps, mask=own, camera=camera, **asked)
            sharp, findings = [x.image[None] for x in results], [*map(_findings, results)]
            del results
            if self.options.report is not None:
                findings = [
                    x | {"regions": _regions(own)} for x, own in zip(findings, images, strict=True)
                ]
        else:
            blur, findings = _applied(given.blur, steps[1], images[0])
            observation = observe(*trusted(images[0], masks[0], given.ndim), camera)
            result, used, priors, _ = restore(steps[1], observation, blur)
            sharp = [weakened(result, observation.images, self.options.strength)]
            for n, prior in enumerate(prior_names(priors) or []):
                parts = {name: x[n].item() for name, x in reported(used)._parts().items()}
                findings[n] |= {"prior": prior, "camera": parts}
            del observation, result
        sharp = list(map(self._whole, sharp, images, exist))
        del images
        restored = []
        for page, image, found in zip(pages, chain(*sharp), findings, strict=True):
            if parts := found.get("camera", {}):
                found["camera"] = _logged(raw_light.in_light(parts, image) if rooted else parts)
            image = raw_light.decoded(image) if rooted else image
            values = image.movedim(0, -1).cpu().numpy().reshape(page.pixels.shape)
            restored.append(Restored(Plane(page, values), **found))
        return restored

    def _whole(self, sharp: Tensor, images: Tensor, mask: Tensor | None) -> Tensor:
        sharp = sharp if mask is None else sharp.masked_fill(~mask, 0)
        if not (sharp.amax() - sharp.amin()).isfinite():
            raise ValueError("the method diverged: try a larger weight or fewer iterations")
        # Pixels that do not exist stay as they are.
        return sharp if mask is None else torch.where(mask, sharp, images)


def _codes(pages: list[Picture], device: torch.device) -> list[Restored]:
    """A clean code is a new picture, of which none of the photograph's metadata is true."""
    from .. import barcodes  # kornia is slow to import.

    codes = barcodes.restore([as_batch([page], device).images[0] for page in pages])
    if any(code.text is None for code in codes):
        raise ValueError("it holds no EAN-13, UPC-A or QR code that can be read for sure")
    drawn = ((255 * (code.image > 0)).byte().cpu().numpy() for code in codes)
    return [
        Restored(Plane(Picture(x), x.astype("f4")), code.kernel.cpu().numpy(), text=code.text)
        for x, code in zip(drawn, codes, strict=True)
    ]


def _regions(images: Tensor) -> NDArray[np.float32]:
    grey = images.nan_to_num(0, 0, 0).mean(1, keepdim=True).float()
    read = blur_map(grey / value_range(grey)[1].clamp_min(1e-30))
    moved, missed = read.kinds[0, STRAIGHT:].sum(0), read.kinds[0, DISK:STRAIGHT].sum(0)
    return (torch.stack([moved, missed], 2) * read.detail[0, 0, ..., None].sqrt()).cpu().numpy()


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


def _findings(result: Deblurred[Tensor]) -> Findings:
    found: Findings = {name: getattr(result, name) for name in ("verdict", "prior")}
    found |= {"kernel": result.kernel.cpu().numpy(), "camera": result.camera._parts()}
    found["camera"] = {name: torch.as_tensor(x).item() for name, x in found["camera"].items()}
    found["confidence"] = None if math.isnan(result.confidence) else float(result.confidence)
    return found | {"field": None if result.field is None else result.field.cpu().numpy()}


def _logged(parts: dict[str, Any]) -> dict[str, float | bool]:
    """Those of a camera that were used."""
    unused: dict[Any, Any] = {True: ("offset", "gain"), False: ("grain", "shot", "oversampling")}
    parts = {k: v for k, v in parts.items() if k not in unused.get(parts.get("photograph"), ())}
    return {k: v if isinstance(v, bool) else float(f"{v:.4g}") for k, v in parts.items()}
