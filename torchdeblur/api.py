"""The three functions: each takes the caller's images in, measures them and runs a method."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, overload

import torch
from torch import Tensor

from .blind import ESTIMATORS
from .blind.base import Fit, KernelEstimator, KernelSize
from .camera.model import Camera, completed, converted, for_places, reported
from .camera.observation import Observation, observe
from .core.images import Array, ArrayT, Layout
from .core.intake import Batch, each, over_batches, over_loads
from .core.kernels import as_kernels
from .core.names import named
from .dispatch import choose_pair, restore
from .nonblind import METHODS
from .nonblind.base import Deconvolution, prior_names
from .operators.base import Operator
from .operators.blur import Blur
from .operators.field import KernelField
from .operators.space_variant import SpaceVariantBlur
from .psf.measures import PSFWarning, faults
from .solvers.batch import readable
from .solvers.driver import Callback

Masks = Array | Sequence[Array | None] | None
Verdict = Literal["deblurred", "sharp", "no kernel"]


@dataclass(frozen=True)
class Deblurred(Generic[ArrayT]):
    """What `deblur` found.

    Attributes:
        image: The sharp image.
        kernel: The kernel that had blurred it. Where the blur varies, that at the frame's centre.
        confidence: For each image, the chance that it got better, or if it was found sharp, that it
            needed nothing. It is NaN for estimators other than `auto`.
        camera: The camera that it was restored under, as stated or measured.
        field: None, or if the blur varies, its kernels `(rows, columns, h, w)`. In a batch, where
            that has one more axis, the images with a single kernel have it in every cell.
        prior: The one that `auto` took: `"learned"`, `"tv"`, `"adaptive-rl"`, or `"none"` for an
            image that stayed as it was. A batch gives a list.
    """

    image: ArrayT
    kernel: ArrayT
    confidence: Tensor | float
    camera: Camera = Camera()  # noqa: RUF009
    field: ArrayT | None = None
    prior: str | list[str] | None = None

    @property
    def blur(self) -> Blur | SpaceVariantBlur:
        """The blur as an operator: a `SpaceVariantBlur` if it changes across the frame.

        `deconvolve` takes it in place of a kernel. Its boundary is unknown, so its input has a
        margin, which `blur.start(image)` adds.
        """
        shape = self.image.shape[-2:] if isinstance(self.image, Tensor) else self.image.shape[:2]
        return (
            Blur(self.kernel, shape) if self.field is None else SpaceVariantBlur(self.field, shape)
        )

    @property
    def verdict(self) -> Verdict | list[Verdict]:
        """`"deblurred"`; or for an image that came back unchanged, `"sharp"` or `"no kernel"`.

        The last means that it looks blurred, but that no kernel was found. A batch gives a list.
        """
        peaks = torch.as_tensor(self.kernel).flatten(-2).amax(-1).flatten().tolist()
        confidences = torch.as_tensor(self.confidence).flatten().tolist()
        verdicts: list[Verdict] = [
            "deblurred" if peak < 1 else "no kernel" if confidence < 0.5 else "sharp"
            for peak, confidence in zip(peaks, confidences, strict=True)
        ]
        return verdicts if self.kernel.ndim == 4 else verdicts[0]


@overload
def deconvolve(
    blurred: ArrayT,
    kernel: Array | Operator,
    method: str | Deconvolution = ...,
    **options: Any,
) -> ArrayT: ...
@overload
def deconvolve(
    blurred: Sequence[ArrayT],
    kernel: Array | Operator | Sequence[Array | Operator],
    method: str | Deconvolution = ...,
    **options: Any,
) -> list[ArrayT]: ...
def deconvolve(
    blurred: Array | Sequence[Array],
    kernel: Array | Operator | Sequence[Array | Operator] | None = None,
    method: str | Deconvolution = "auto",
    *,
    mask: Masks = None,
    camera: Camera | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Array | Sequence[Array]:
    """Remove a known blur.

    Args:
        blurred: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, or an array `(H, W)` or
            `(H, W, C)`, in any units. A list of images of any sizes gives a list, and may have a
            list of kernels and of masks.
        kernel: The point spread function (PSF): `(h, w)` or `(B or 1, C or 1, h, w)`, with its
            centre at `size // 2`. It is normalised to sum to one. Some methods take an operator.
        method: A name or a module.
        mask: The pixels to trust.
        camera: What is known of the camera. The rest is measured.
        callback: Called after each step with the number of steps and the image so far.
        options: Passed to the named method's class.

    Returns:
        The sharp image with the input's shape, device and units, neither clipped nor rescaled.
    """
    if kernel is None and (named_so := {"psf", "PSF", "filter"} & set(options)):
        raise TypeError(f"deconvolve takes the PSF as kernel=, not {named_so.pop()}=")
    if kernel is None:
        raise TypeError("deconvolve needs a kernel: if you do not know it, call deblur(blurred)")
    module = named("method", method, METHODS, Deconvolution, **options)

    def kernel_at(place: int) -> Any:
        return each(kernel, len(blurred), "kernels")[place]

    def blur_of(batch: Batch) -> Tensor | Operator:
        if isinstance(kernel, Operator):
            return kernel
        if batch.places is None:
            return as_kernels(kernel, module.ndim, batch.images)  # type: ignore[arg-type]
        if isinstance(own := kernel_at(batch.places[0]), Operator):
            return own
        first = batch.images[:1]
        return torch.cat([as_kernels(kernel_at(n), module.ndim, first) for n in batch.places])

    def work(batch: Batch) -> list[Any]:
        blur, watch = blur_of(batch), batch.watching_images(callback)
        _warn_of_faults(blur)
        images, *_ = restore(batch.share_of(module), _observe(batch, camera), blur, watch)
        return [layout.image(images[rows]) for layout, rows in batch.items()]

    def kind(place: int) -> Any:
        """Images share a batch if their kernels have one shape, or they have one operator."""
        own = kernel_at(place)
        return own if isinstance(own, Operator) else getattr(own, "shape", None)

    return over_batches(blurred, mask, module.ndim, work, kind)


@overload
def estimate_kernel(
    blurred: ArrayT,
    kernel_size: KernelSize | None = ...,
    method: str | KernelEstimator = ...,
    **options: Any,
) -> ArrayT: ...
@overload
def estimate_kernel(
    blurred: Sequence[ArrayT],
    kernel_size: KernelSize | None = ...,
    method: str | KernelEstimator = ...,
    **options: Any,
) -> list[ArrayT]: ...
def estimate_kernel(
    blurred: Array | Sequence[Array],
    kernel_size: KernelSize | None = None,
    method: str | KernelEstimator = "auto",
    *,
    mask: Masks = None,
    camera: Camera | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Array | Sequence[Array]:
    """Find the kernel that blurred an image.

    Args:
        blurred: An image, a batch or a list, as for `deconvolve`.
        kernel_size: A window that holds the blur: one number or `(h, w)`.
        method: A name or a module.
        mask: The pixels to trust.
        camera: What is known of the camera. The rest is measured.
        callback: Called after each alternation with its number and the kernel so far.
        options: Passed to the named estimator's class.

    Returns:
        A kernel that sums to one: `(h, w)` for one image and `(B, 1, h, w)` for a batch.
    """
    module = named("estimator", method, ESTIMATORS, KernelEstimator, **options)

    def work(batches: list[Batch]) -> list[list[Any]]:
        observations = [_observe(batch, camera) for batch in batches]
        fits = _estimate(module, batches, observations, kernel_size, callback)
        return [
            [layout.kernel(own.kernel) for layout, own in zip(batch.layouts, items, strict=True)]
            for batch, (_, items) in zip(batches, fits, strict=True)
        ]

    return over_loads(blurred, mask, 2, work)


@overload
def deblur(
    blurred: ArrayT,
    kernel_size: KernelSize | None = ...,
    estimator: str | KernelEstimator = ...,
    method: str | Deconvolution = ...,
    **options: Any,
) -> Deblurred[ArrayT]: ...
@overload
def deblur(
    blurred: Sequence[ArrayT],
    kernel_size: KernelSize | None = ...,
    estimator: str | KernelEstimator = ...,
    method: str | Deconvolution = ...,
    **options: Any,
) -> list[Deblurred[ArrayT]]: ...
def deblur(  # type: ignore[misc]
    blurred: Array | Sequence[Array],
    kernel_size: KernelSize | None = None,
    estimator: str | KernelEstimator = "auto",
    method: str | Deconvolution = "auto",
    *,
    mask: Masks = None,
    camera: Camera | None = None,
    pattern: Array | None = None,
    known: Array | None = None,
) -> Deblurred[Any] | list[Deblurred[Any]]:
    """Remove an unknown blur: find the kernel, and then deconvolve with it.

    To change a step's settings, pass a module: `deblur(photo, method=TV(weight=1e-3))`.

    Args:
        blurred: An image, a batch or a list, as for `deconvolve`.
        kernel_size: A window that holds the blur: one number or `(h, w)`.
        estimator: What finds the kernel: a name or a module.
        method: What removes it: a name or a module.
        mask: The pixels to trust.
        camera: What is known of the camera. The rest is measured.
        pattern: The sharp image as far as it is known. The estimator is then `symbology`, and
            `mem` pins those pixels, which together is Rioux et al.'s Algorithm 1.
        known: Where the pattern is known.

    Returns:
        A `Deblurred`, or a list of them for a list of images.
    """
    finder, restorer = choose_pair(estimator, method, pattern, known)
    if restorer.ndim != 2:
        raise ValueError("the kernel of a volume cannot be estimated: give it to deconvolve")

    def work(batches: list[Batch]) -> list[list[Deblurred[Any]]]:
        observations = [_observe(batch, camera).calibrated() for batch in batches]
        fits = _estimate(finder, batches, observations, kernel_size)
        parts = zip(batches, observations, fits, strict=True)
        return [restored(batch, observation, *found) for batch, observation, found in parts]

    def restored(
        batch: Batch, observation: Observation, fit: Fit, fits: list[Fit]
    ) -> list[Deblurred[Any]]:
        shape = observation.images.shape[2:]
        blur = fit.kernel if fit.field is None else KernelField.over(fit.field, shape)
        images, used, priors = restore(batch.share_of(restorer), observation, blur)
        used = completed(used, gamma=observation.unit, noise=observation.noise())
        names = prior_names(priors)
        return [
            Deblurred(
                layout.image(images[rows]),
                layout.kernel(own.kernel),
                layout.number(own.or_nan(own.confidence)),
                _reported(used, layout, rows),
                None
                if own.field is None
                else layout.array(own.field if layout.batched else own.field[0]),
                names and (names[rows] if layout.batched else names[rows][0]),
            )
            for (layout, rows), own in zip(batch.items(), fits, strict=True)
        ]

    return over_loads(blurred, mask, 2, work)


def _warn_of_faults(blur: Tensor | Operator) -> None:
    """In a batch's first few kernels, unless they are being learnt."""
    if not isinstance(blur, Tensor) or blur.requires_grad or not readable(blur):
        return
    if not torch._C._are_functorch_transforms_active():
        for fault in faults(blur[:4].cpu().numpy()):
            warnings.warn(fault, PSFWarning, stacklevel=5)


def _observe(batch: Batch, camera: Camera | None) -> Observation:
    if isinstance(camera, Camera) and batch.places is not None:
        camera = for_places(camera, batch.places, batch.length)
    return observe(batch.images, batch.mask, camera)


def _reported(camera: Camera, layout: Layout, rows: slice) -> Camera:
    return converted(reported(camera), lambda _, values: layout.number(values[rows]))


def _estimate(
    module: KernelEstimator,
    batches: list[Batch],
    observations: list[Observation],
    size: KernelSize | None,
    callback: Callback | None = None,
) -> list[tuple[Fit, list[Fit]]]:
    """Each batch's fit, and that of each of its items."""
    views = [batch.share_of(module) for batch in batches]
    watch = batches[0].watching_kernels(callback)
    fits = module.run_together(list(zip(views, observations, strict=True)), size, watch)

    def items(batch: Batch, fit: Fit) -> list[Fit]:
        module.warn_of_divergence(fit.report.status)
        # An image of a list gets the window that it would have got alone.
        own = batch.places is not None and module.chooses_window(size)
        parts = [fit.rows(rows) for _, rows in batch.items()]
        return [part.in_own_window() if own else part for part in parts]

    return [(fit, items(batch, fit)) for batch, fit in zip(batches, fits, strict=True)]
