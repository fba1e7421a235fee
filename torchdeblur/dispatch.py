"""Runs a method for the three functions: on one image, a batch, or a list of mixed sizes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .blind.auto import AutoEstimator
from .blind.base import KernelEstimator, KernelSize
from .core.images import Array, Layout, as_batch, trusted
from .core.kernels import as_kernels, in_own_window, normalised, resized_window, tight_sizes
from .core.lists import each, over_list
from .nonblind.base import Deconvolution
from .operators.base import Operator
from .solvers.batch import readable
from .solvers.driver import Callback


def restore_list(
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
        results = restore(view, batch, own, weights, callback).split(1)
        return [layout.image(result) for layout, result in zip(layouts, results, strict=True)]

    return over_list(images, mask, module.ndim, work, [getattr(k, "shape", None) for k in kernels])


def restore(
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


def estimate(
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
        kernels, confidences = estimate(view, batch, size, weights, callback)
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
    found = module.solve(blurred, size, mask, callback)
    module.warn_of_divergence(found.status)
    confidence = found.confidence if found.kernel.ndim == 4 else found.confidence[0]
    return found.kernel, confidence if isinstance(blurred, Tensor) else confidence.item()
