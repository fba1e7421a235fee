"""The three functions: each takes the caller's images in, measures them and runs a method."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, overload

import torch
from torch import Tensor

from .blind import ESTIMATORS
from .blind.base import Fit, KernelEstimator, KernelSize, Region
from .burst import of_a_burst
from .camera.model import Camera, completed, for_places
from .camera.observation import Observation, observe
from .core import progress as bar
from .core.images import Array, ArrayT, as_batch
from .core.intake import Batch, each, over_batches, over_loads
from .core.kernels import as_kernels
from .core.names import named
from .deblurred import Deblurred, camera_for
from .dispatch import choose_pair, restore, reviewed, share, weakened
from .nonblind import METHODS
from .nonblind.base import Deconvolution
from .nonblind.posing import is_a_blur, taken_with
from .nonblind.solution import prior_names
from .operators.algebra import Stack, is_operator
from .operators.base import Operator
from .operators.field import KernelField
from .psf.measures import PSFWarning, faults
from .solvers.batch import readable
from .solvers.driver import Callback

Masks = Array | Sequence[Array | None] | None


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
    strength: float = 1.0,
    callback: Callback | None = None,
    **options: Any,
) -> Array | Sequence[Array]:
    """Remove a known blur.

    Args:
        blurred: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, or an array `(H, W)` or
            `(H, W, C)`, in any units. A list of images of any sizes gives a list, and may have a
            list of kernels and of masks.
        kernel: The point spread function (PSF): `(h, w)` or `(B or 1, C or 1, h, w)`, with its
            centre at `size // 2`. It is normalised to sum to one. Or any linear operator, or
            a deepinv physics.
        method: A name or a module.
        mask: The pixels to trust.
        camera: What is known of the camera. The rest is measured.
        strength: From 0 to 1, the share of the change to keep.
        callback: Called after each step with the number of steps and the image so far.
        options: Passed to the named method's class.

    Returns:
        The sharp image with the input's device and units, neither clipped nor rescaled. It has the
        input's shape, unless an operator changes that.
    """
    if kernel is None and (named_so := {"psf", "PSF", "filter"} & set(options)):
        raise TypeError(f"deconvolve takes the PSF as kernel=, not {named_so.pop()}=")
    if kernel is None:
        raise TypeError("deconvolve needs a kernel: if you do not know it, call deblur(blurred)")
    module, strength = named("method", method, METHODS, Deconvolution, **options), share(strength)

    def alone(
        image: Array, blur: Any, trust: Any, view: Deconvolution, stated: Camera | None
    ) -> Any:
        batch, blur = taken_with(image, blur, trust, module.ndim)
        _warn_of_faults(blur)
        images, *_ = restore(view, _observe(batch, stated), blur, batch.watching_images(callback))
        return batch.layouts[0].image(weakened(images, batch.images, strength))

    if not isinstance(blurred, Sequence) or isinstance(blurred, str):
        return alone(blurred, kernel, mask, module, camera)  # type: ignore[arg-type]
    if isinstance(kernel, Stack) and len(blurred) == len(kernel.parts):
        # They are its frames.
        frames, layouts = zip(*(as_batch(frame, module.ndim) for frame in blurred), strict=True)
        return layouts[0].image(alone(torch.cat(frames), kernel, mask, module, camera))
    blurs, count = each(kernel, len(blurred), "kernels"), len(blurred)
    if any(is_operator(blur) and not is_a_blur(blur) for blur in blurs):
        return [
            alone(
                *own,
                module.for_images(torch.tensor([n]), count),
                camera and for_places(camera, [n], count),
            )
            for n, own in enumerate(zip(blurred, blurs, each(mask, count, "masks"), strict=True))
        ]

    def blur_of(batch: Batch) -> Tensor | Operator:
        assert batch.places is not None
        if isinstance(own := blurs[batch.places[0]], Operator):
            return own
        first = batch.images[:1]
        return torch.cat([as_kernels(blurs[n], module.ndim, first) for n in batch.places])

    def work(batch: Batch) -> list[Any]:
        blur, watch = blur_of(batch), batch.watching_images(callback)
        _warn_of_faults(blur)
        images, *_ = restore(batch.share_of(module), _observe(batch, camera), blur, watch)
        images = weakened(images, batch.images, strength)
        return [layout.image(images[rows]) for layout, rows in batch.items()]

    def kind(place: int) -> Any:
        """Images share a batch if their kernels have one shape, or they have one operator."""
        own = blurs[place]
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
            [
                layout.kernel(own.kernel)
                for layout, own in zip(
                    batch.layouts, _items(module, batch, fit, kernel_size), strict=True
                )
            ]
            for batch, fit in zip(batches, fits, strict=True)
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
    region: Region | None = None,
    strength: float = 1.0,
    burst: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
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
        region: `(top, left, height, width)`: the blur to remove is that of this part, as of a face
            that missed the focus. It is removed wherever it fits.
        strength: From 0 to 1, the share of the change to keep.
        burst: The images are shaken frames of one scene, and give one picture. Its `kernel` then
            has one for each frame, `(N, 1, h, w)`.
        progress: Show a bar.
        callback: Called after each step with the number of steps and the iterate: first the
            estimator's kernel, and then the method's image.

    Returns:
        A `Deblurred`, or a list of them for a list of images.
    """
    finder, restorer = choose_pair(estimator, method, pattern, known)
    finder, strength = finder.within(region), share(strength)
    if burst and strength != 1:
        raise ValueError("a burst has no one input to blend with, so its strength must be 1")
    if restorer.ndim != 2:
        raise ValueError("the kernel of a volume cannot be estimated: give it to deconvolve")

    def work(batches: list[Batch]) -> list[list[Deblurred[Any]]]:
        observations = [_observe(batch, camera).calibrated() for batch in batches]
        fits = _estimate(finder, batches, observations, kernel_size, callback)
        return [restored(*own) for own in zip(batches, observations, fits, strict=True)]

    def restored(batch: Batch, observation: Observation, fit: Fit) -> list[Deblurred[Any]]:
        shape = observation.images.shape[2:]
        blur = fit.kernel if fit.field is None else KernelField.over(fit.field, shape)
        result = restore(
            batch.share_of(restorer), observation, blur, batch.watching_images(callback)
        )
        fit, (images, used, priors, _) = reviewed(fit, result, observation.images)
        images, fits = (
            weakened(images, observation.images, strength),
            _items(finder, batch, fit, kernel_size),
        )
        used = completed(used, gamma=observation.unit, noise=observation.noise())
        names = prior_names(priors)
        return [
            Deblurred(
                layout.image(images[rows]),
                layout.kernel(own.kernel),
                layout.number(own.or_nan(own.confidence)),
                camera_for(used, layout, rows),
                None
                if own.field is None
                else layout.array(own.field if layout.batched else own.field[0]),
                names and (names[rows] if layout.batched else names[rows][0]),
            )
            for (layout, rows), own in zip(batch.items(), fits, strict=True)
        ]

    count = len(blurred) if isinstance(blurred, Sequence) or getattr(blurred, "ndim", 0) == 4 else 1
    with bar.shown(count) if progress else nullcontext():
        if burst:
            return of_a_burst(blurred, mask, camera, kernel_size, finder, restorer, callback)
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


def _estimate(
    module: KernelEstimator,
    batches: list[Batch],
    observations: list[Observation],
    size: KernelSize | None,
    callback: Callback | None = None,
) -> list[Fit]:
    views = [batch.share_of(module) for batch in batches]
    watch = batches[0].watching_kernels(callback)
    fits = module.run_together(list(zip(views, observations, strict=True)), size, watch)
    for fit in fits:
        module.warn_of_divergence(fit.report.status)
    return fits


def _items(module: KernelEstimator, batch: Batch, fit: Fit, size: KernelSize | None) -> list[Fit]:
    """An image of a list gets the window that it would have got alone."""
    own = batch.places is not None and module.chooses_window(size)
    parts = [fit.rows(rows) for _, rows in batch.items()]
    return [part.in_own_window() if own else part for part in parts]
