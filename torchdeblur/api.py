"""The three functions: each chooses a method and runs it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

from .blind import ESTIMATORS
from .blind.base import KernelEstimator, KernelSize
from .core.images import Array
from .core.names import named
from .dispatch import estimate, restore, restore_list
from .nonblind import METHODS
from .nonblind.base import Deconvolution
from .operators.base import Operator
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
        return restore_list(module, blurred, kernel, mask, callback)
    return restore(module, blurred, kernel, mask, callback)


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
    found = estimate(module, blurred, kernel_size, mask, callback)
    return [kernel for kernel, _ in found] if isinstance(found, list) else found[0]


@overload
def deblur(
    blurred: Array,
    kernel_size: KernelSize | None = ...,
    estimator: str | KernelEstimator = ...,
    method: str | Deconvolution = ...,
    *,
    mask: Any = ...,
    pattern: Array | None = ...,
    known: Array | None = ...,
) -> Deblurred: ...
@overload
def deblur(
    blurred: Sequence[Array],
    kernel_size: KernelSize | None = ...,
    estimator: str | KernelEstimator = ...,
    method: str | Deconvolution = ...,
    *,
    mask: Any = ...,
    pattern: Array | None = ...,
    known: Array | None = ...,
) -> list[Deblurred]: ...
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
    found = estimate(finder, blurred, kernel_size, mask)
    if not isinstance(found, list):
        return Deblurred(deconvolve(blurred, found[0], restorer, mask=mask), *found)
    images = deconvolve(blurred, [kernel for kernel, _ in found], restorer, mask=mask)
    return [Deblurred(image, *pair) for image, pair in zip(images, found, strict=True)]
