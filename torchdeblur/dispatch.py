"""What the three functions and the command add to a module: choosing it, and tidying kernels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .blind import ESTIMATORS
from .blind.base import KernelEstimator
from .camera.model import Camera
from .camera.observation import Observation
from .core.branches import Rows, reordered, rows_by_key
from .core.images import Array
from .core.kernels import normalised, resized_window, tight_sizes
from .core.method import full_precision
from .core.names import named
from .core.pattern import Pattern
from .nonblind import METHODS
from .nonblind.base import Deconvolution
from .nonblind.mem import MEM
from .operators.base import Operator
from .operators.field import KernelField, Kernels, as_channels, changed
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
        if isinstance(restorer, MEM) and restorer.denoiser is not None:
            # The kernel must be that of the image which is restored.
            options = {"denoise": True, **options}
    return named("estimator", estimator, ESTIMATORS, KernelEstimator, **options), restorer


def restore(
    module: Deconvolution,
    observation: Observation,
    kernel: Kernels | Operator,
    callback: Callback | None = None,
) -> tuple[Tensor, Camera, Tensor | None]:
    """The sharp images, the camera that they were restored under, and their priors.

    Kernels are first rid of their border of zeros, and unless an operator holds them, normalised.
    """
    # A caller's grid of equal kernels may be the start of one that is learnt.
    learnt = isinstance(kernel, Operator)
    if isinstance(kernel, Operator):
        module, kernel = module.unpacking(kernel, observation.images)
    else:
        kernel = changed(kernel, normalised)

    def work(rows: Rows, blur: Kernels | Operator) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        view = module.for_images(rows, len(observation.images))
        with full_precision(observation.images):
            own = view.calibrated(observation.rows(rows), blur)
        images, report = view.run(own, blur, callback)
        priors = view.priors(own)
        chosen = {} if priors is None else {"priors": priors}
        return images, report.status, own.camera._parts() | chosen

    def window_for(size: list[int]) -> list[int]:
        return module.window_for(size, observation.images.shape[2:])

    groups = _alike(kernel, window_for, together=callback is not None, learnt=learnt)
    images, status, camera = reordered([work(*group) for group in groups], [g[0] for g in groups])
    module.warn_of_divergence(status)
    priors = camera.pop("priors", None)
    return images, Camera(**camera), priors


def _alike(
    kernel: Kernels | Operator,
    window_for: Callable[[list[int]], list[int]],
    together: bool,
    learnt: bool,
) -> list[tuple[Rows, Kernels | Operator]]:
    """Rows of the batch with their kernels, grouped so that no image gets another's margin.

    A field whose kernels are all the same becomes that kernel.
    """
    if isinstance(kernel, Operator):
        return [(slice(None), kernel)]
    taps = as_channels(kernel)
    if not readable(taps):
        return [(slice(None), kernel)]
    varies = (taps != taps[:, :1]).flatten(1).any(1) | (learnt and taps.requires_grad)
    sizes = tight_sizes(taps)
    if taps.requires_grad:
        # A border of zeros would only widen the margin. Gradients, though, reach those taps too.
        sizes = sizes.new_tensor(taps.shape[2:]).expand_as(sizes)
    table = torch.cat([varies[:, None] & isinstance(kernel, KernelField), sizes], 1).tolist()
    if together:
        table = [[max(column) for column in zip(*table, strict=True)]]
    keys = [(varied, *window_for(size)) for varied, *size in table]

    def cut(rows: Rows, varied: int, *size: int) -> tuple[Rows, Kernels | Operator]:
        own = kernel[rows] if varied or isinstance(kernel, Tensor) else taps[rows, :1]
        return rows, changed(own, lambda x: resized_window(x, size))

    groups = zip(rows_by_key(keys, taps), dict.fromkeys(keys), strict=True)
    return [cut(rows, *key) for rows, key in groups]
