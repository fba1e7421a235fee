"""The three functions: they normalise the kernel, choose a method and run it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .arguments.images import Array, Layout, as_batch, trusted
from .arguments.kernels import as_kernels, in_own_window, normalised, resized_window, tight_sizes
from .arguments.lists import each, over_list
from .arguments.names import named
from .blind import ESTIMATORS
from .blind.auto import AutoEstimator
from .blind.base import KernelEstimator, KernelSize
from .nonblind import METHODS
from .nonblind.base import Deconvolution
from .operators.base import Operator
from .solvers.batch import readable
from .solvers.driver import Callback


@dataclass(frozen=True)
class Deblurred:
    """What `deblur` found: the sharp `image` and the `kernel` that had blurred it.

    `confidence` runs from 0 to 1 for each image. Under 0.5 the result may be worse than the input.
    It is NaN for estimators other than `auto`.
    """

    image: Any
    kernel: Any
    confidence: Any


def deconvolve(
    blurred: Array | Sequence[Array],
    kernel: Array | Sequence[Array] | Operator | None = None,
    method: str | Deconvolution = "auto",
    *,
    mask: Any = None,
    callback: Callback | None = None,
    **options: Any,
) -> Any:
    """Remove a known blur.

    Args:
        blurred: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, or an array `(H, W)` or
            `(H, W, C)`, in any units. A list of images of any sizes gives a list, and may have a
            list of kernels and of masks.
        kernel: `(h, w)` or `(B or 1, C or 1, h, w)`, with its centre at `size // 2`. It is
            normalised to sum to one. Some methods take an operator in its place.
        method: A name or a module.
        mask: The pixels to trust.
        callback: Called after each step with the number of steps and the image so far.
        options: Passed to the named method's class.

    Returns:
        The sharp image with the input's shape, device and units, neither clipped nor rescaled.
    """
    if kernel is None:
        raise TypeError("deconvolve needs a kernel: if you do not know it, call deblur(blurred)")
    module = named("method", method, METHODS, Deconvolution, **options)
    if isinstance(blurred, Sequence) and not isinstance(blurred, str):
        return _deconvolve_list(module, blurred, kernel, mask, callback)
    return _deconvolve(module, blurred, kernel, mask, callback)


def _deconvolve_list(
    module: Deconvolution,
    images: Sequence[Array],
    kernel: Any,
    mask: Any,
    callback: Callback | None,
) -> list[Any]:
    kernels = each(kernel, len(images), "kernels")

    def work(
        batch: Tensor, weights: Tensor | None, places: list[int], layouts: list[Layout]
    ) -> list[Any]:
        own = (
            kernel
            if isinstance(kernel, Operator)
            else torch.cat([as_kernels(kernels[n], module.ndim, batch[:1]) for n in places])
        )
        view = module.for_images(torch.tensor(places), len(images))
        results = _deconvolve(view, batch, own, weights, callback).split(1)
        return [layout.image(result) for layout, result in zip(layouts, results, strict=True)]

    return over_list(images, mask, module.ndim, work, [getattr(k, "shape", None) for k in kernels])


def _deconvolve(
    module: Deconvolution, blurred: Any, kernel: Any, mask: Any, callback: Callback | None
) -> Any:
    if not isinstance(kernel, Operator):
        images, layout = as_batch(blurred, module.ndim)
        kernel = normalised(as_kernels(kernel, module.ndim, images))
        # A border of zeros would only widen the margin. Gradients, though, reach those taps too.
        if readable(kernel) and not kernel.requires_grad:
            sizes = tight_sizes(kernel)
            if callback is None and (sizes != sizes[0]).any():
                return layout.image(_by_kernel_size(module, images, kernel, sizes, mask))
            kernel = resized_window(kernel, sizes.amax(0).tolist())
    if callback is None:
        return module(blurred, kernel, mask)
    solution = module.solve(blurred, kernel, mask, callback)
    module.warn_of_divergence(solution.status)
    return solution.image


def _by_kernel_size(
    module: Deconvolution, images: Tensor, kernels: Tensor, sizes: Tensor, mask: Array | None
) -> Tensor:
    """Group the images by their kernels' sizes, so that none gets another's margin."""
    images, weights = trusted(images, mask, module.ndim)
    result, status = torch.empty_like(images), torch.empty_like(sizes[:, 0])
    for size in sizes.unique(dim=0):
        rows = (sizes == size).all(1).nonzero().flatten()
        solution = module.for_images(rows, len(images)).solve(
            images[rows],
            resized_window(kernels[rows], size.tolist()),
            None if weights is None else weights[rows],
        )
        result[rows], status[rows] = solution.image, solution.status
    module.warn_of_divergence(status)
    return result


def estimate_kernel(
    blurred: Array | Sequence[Array],
    kernel_size: KernelSize | None = None,
    method: str | KernelEstimator = "auto",
    *,
    mask: Any = None,
    callback: Callback | None = None,
    **options: Any,
) -> Any:
    """Find the kernel that blurred an image.

    Args:
        blurred: An image or a batch, as for `deconvolve`.
        kernel_size: A window that holds the blur: one number or `(h, w)`.
        method: A name or a module.
        mask: The pixels to trust.
        callback: Called after each alternation with its number and the kernel so far.
        options: Passed to the named estimator's class.

    Returns:
        A kernel that sums to one: `(h, w)` for one image and `(B, 1, h, w)` for a batch.
    """
    module = named("estimator", method, ESTIMATORS, KernelEstimator, **options)
    found = _estimate(module, blurred, kernel_size, mask, callback)
    return [kernel for kernel, _ in found] if isinstance(found, list) else found[0]


def _estimate(
    module: KernelEstimator,
    blurred: Any,
    size: KernelSize | None,
    mask: Any,
    callback: Callback | None = None,
) -> tuple[Any, Any] | list[tuple[Any, Any]]:
    """The kernel and the confidence, or a list of such pairs."""

    def work(
        batch: Tensor, weights: Tensor | None, places: list[int], layouts: list[Layout]
    ) -> list[Any]:
        view = module.for_images(torch.tensor(places), len(blurred))
        kernels, confidences = _estimate(view, batch, size, weights, callback)
        chosen = size is None and module.kernel_size is None and isinstance(module, AutoEstimator)
        return [
            (
                layout.kernel(in_own_window(k[None]) if chosen else k[None]),
                c.item() if layout.numpy else c,
            )
            for layout, k, c in zip(layouts, kernels, confidences, strict=True)
        ]

    if isinstance(blurred, Sequence) and not isinstance(blurred, str):
        return over_list(blurred, mask, 2, work)
    estimate = module.solve(blurred, size, mask, callback)
    module.warn_of_divergence(estimate.status)
    confidence = estimate.confidence if estimate.kernel.ndim == 4 else estimate.confidence[0]
    return estimate.kernel, confidence if isinstance(blurred, Tensor) else confidence.item()


def deblur(
    blurred: Array | Sequence[Array],
    kernel_size: KernelSize | None = None,
    estimator: str | KernelEstimator = "auto",
    method: str | Deconvolution = "auto",
    *,
    mask: Any = None,
    pattern: Array | None = None,
    known: Array | None = None,
) -> Any:
    """Remove an unknown blur: `estimate_kernel`, then `deconvolve`.

    It returns a `Deblurred`, or a list of them for a list of images.
    To change a step's settings, pass a module: `deblur(photo, method=TV(weight=1e-3))`.
    With a `pattern` and the map of where it is `known`, the estimator is `symbology`; with
    `method="mem"` as well, which pins those pixels, this is Rioux et al.'s Algorithm 1.
    """
    symbology: dict[str, Any] = {}
    if pattern is not None or known is not None:
        symbology = {"pattern": pattern, "known": known}
        estimator = "symbology" if estimator == "auto" else estimator
    restorer = named(
        "method", method, METHODS, Deconvolution, **(symbology if method == "mem" else {})
    )
    finder = named("estimator", estimator, ESTIMATORS, KernelEstimator, **symbology)
    found = _estimate(finder, blurred, kernel_size, mask)
    if not isinstance(found, list):
        return Deblurred(deconvolve(blurred, found[0], restorer, mask=mask), *found)
    images = deconvolve(blurred, [kernel for kernel, _ in found], restorer, mask=mask)
    return [Deblurred(image, *pair) for image, pair in zip(images, found, strict=True)]
