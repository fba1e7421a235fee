"""What the three functions and the command add to a module: choosing it, and tidying kernels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .blind import ESTIMATORS
from .blind.base import KernelEstimator
from .camera.observation import Observation
from .core.images import Array
from .core.kernels import normalised, resized_window, tight_sizes
from .core.names import named
from .core.pattern import Pattern
from .nonblind import METHODS
from .nonblind.base import Deconvolution
from .operators.base import Operator
from .solvers.batch import readable
from .solvers.driver import Callback


def choose_pair(
    estimator: str | KernelEstimator,
    method: str | Deconvolution,
    pattern: Array | None = None,
    known: Array | None = None,
    estimator_options: Mapping[str, Any] | None = None,
) -> tuple[KernelEstimator, Deconvolution]:
    """The two steps of a blind restoration. A known pattern reaches both."""
    restorer, options = named("method", method, METHODS, Deconvolution), estimator_options or {}
    if pattern is not None or known is not None:
        restorer = restorer.knowing(Pattern(pattern, known))
        estimator = "symbology" if estimator == "auto" else estimator
        options = {**options, "pattern": pattern, "known": known}
    return named("estimator", estimator, ESTIMATORS, KernelEstimator, **options), restorer


def restore(
    module: Deconvolution,
    observation: Observation,
    kernel: Tensor | Operator,
    callback: Callback | None = None,
) -> Tensor:
    """The sharp images, from kernels that are first normalised and rid of their border of zeros."""
    if isinstance(kernel, Tensor):
        kernel = normalised(kernel)
        # A border of zeros would only widen the margin. Gradients, though, reach those taps too.
        if readable(kernel) and not kernel.requires_grad:
            sizes = tight_sizes(kernel)
            if callback is None and (sizes != sizes[0]).any():
                return _by_kernel_size(module, observation, kernel, sizes)
            kernel = resized_window(kernel, sizes.amax(0).tolist())
    images, report = module.run(observation, kernel, callback)
    module.warn_of_divergence(report.status)
    return images


def _by_kernel_size(
    module: Deconvolution, observation: Observation, kernels: Tensor, sizes: Tensor
) -> Tensor:
    """Group the images by their kernels' sizes, so that none gets another's margin."""
    result, status = torch.empty_like(observation.images), torch.empty_like(sizes[:, 0])
    for size in sizes.unique(dim=0):
        rows = (sizes == size).all(1).nonzero().flatten()
        images, report = module.for_images(rows, len(result)).run(
            observation.rows(rows), resized_window(kernels[rows], size.tolist())
        )
        result[rows], status[rows] = images, report.status
    module.warn_of_divergence(status)
    return result
