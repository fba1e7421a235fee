"""What the three functions and the command add to a module: choosing it, and tidying kernels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .blind import ESTIMATORS
from .blind.base import KernelEstimator
from .camera.model import Camera, converted
from .camera.observation import Observation
from .core.images import Array
from .core.kernels import normalised, resized_window, tight_sizes
from .core.method import full_precision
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
) -> tuple[Tensor, Camera]:
    """The sharp images, and the camera that they were restored under.

    Kernels are first normalised and rid of their border of zeros.
    """

    def work(rows: slice | Tensor, blur: Tensor | Operator) -> tuple[Tensor, Tensor, Camera]:
        view = module.for_images(rows, len(observation.images))
        with full_precision(observation.images):
            own = view.calibrated(observation.rows(rows), blur)
        images, report = view.run(own, blur, callback)
        return images, report.status, own.camera

    groups = _by_kernel_size(kernel, together=callback is not None)
    if len(groups) == 1:
        images, status, camera = work(*groups[0])
    else:
        order = torch.cat([rows for rows, _ in groups]).argsort()  # type: ignore[misc]
        parts, statuses, cameras = zip(*(work(*group) for group in groups), strict=True)
        images, status = torch.cat(parts)[order], torch.cat(statuses)[order]
        camera = converted(
            cameras[0], lambda k, _: torch.cat([getattr(c, k) for c in cameras])[order]
        )
    module.warn_of_divergence(status)
    return images, camera


def _by_kernel_size(
    kernel: Tensor | Operator, together: bool
) -> list[tuple[slice | Tensor, Tensor | Operator]]:
    """Rows of the batch with their kernels, grouped so that no image gets another's margin."""
    if isinstance(kernel, Operator):
        return [(slice(None), kernel)]
    kernel = normalised(kernel)
    # A border of zeros would only widen the margin. Gradients, though, reach those taps too.
    if not readable(kernel) or kernel.requires_grad:
        return [(slice(None), kernel)]
    sizes = tight_sizes(kernel)
    if together or (sizes == sizes[0]).all():
        return [(slice(None), resized_window(kernel, sizes.amax(0).tolist()))]
    groups = [(sizes == size).all(1).nonzero().flatten() for size in sizes.unique(dim=0)]
    return [(rows, resized_window(kernel[rows], sizes[rows[0]].tolist())) for rows in groups]
