"""The three functions: they normalise the kernel, choose a method and run it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .arguments.images import Array, as_batch, trusted
from .arguments.kernels import as_kernels, normalised, resized_window, tight_sizes
from .arguments.names import named
from .blind import ESTIMATORS
from .blind.base import KernelEstimator, KernelSize
from .nonblind import METHODS
from .nonblind.base import Deconvolution
from .operators.base import Operator
from .solvers.batch import readable
from .solvers.driver import Callback


@dataclass(frozen=True)
class Deblurred:
    """What `deblur` found: the sharp `image` and the `kernel` that had blurred it."""

    image: Any
    kernel: Any


def deconvolve(
    blurred: Array,
    kernel: Array | Operator | None = None,
    method: str | Deconvolution = "auto",
    *,
    mask: Array | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Any:
    """Remove a known blur.

    Args:
        blurred: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, or an array `(H, W)` or
            `(H, W, C)`, in any units.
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
    blurred: Array,
    kernel_size: KernelSize | None = None,
    method: str | KernelEstimator = "auto",
    *,
    mask: Array | None = None,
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
    estimate = module.solve(blurred, kernel_size, mask, callback)
    module.warn_of_divergence(estimate.status)
    return estimate.kernel


def deblur(
    blurred: Array,
    kernel_size: KernelSize | None = None,
    estimator: str | KernelEstimator = "auto",
    method: str | Deconvolution = "auto",
    *,
    mask: Array | None = None,
    pattern: Array | None = None,
    known: Array | None = None,
) -> Deblurred:
    """Remove an unknown blur: `estimate_kernel`, then `deconvolve`.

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
    kernel = estimate_kernel(blurred, kernel_size, estimator, mask=mask, **symbology)
    return Deblurred(deconvolve(blurred, kernel, restorer, mask=mask), kernel)
