"""What the three functions and the command add to a module: choosing it, and tidying kernels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .blind import ESTIMATORS
from .blind.auto.tuning import TUNING
from .blind.base import Fit, KernelEstimator
from .camera.model import Camera
from .camera.observation import Observation
from .core.branches import Rows, reordered, rows_by_key
from .core.images import Array
from .core.kernels import normalised, resized_window, tight_sizes
from .core.names import named, option
from .core.pattern import Pattern
from .nonblind import METHODS
from .nonblind.auto.choice import NONE
from .nonblind.base import Deconvolution
from .nonblind.mem import MEM
from .operators.base import Operator
from .operators.field import KernelField, Kernels, as_channels, changed
from .solvers.batch import along_batch, readable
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


class Restoration(NamedTuple):
    """The sharp `images`, their `camera`, their `priors`, and the `chances` that they gained."""

    images: Tensor
    camera: Camera
    priors: Tensor | None
    chances: Tensor


def restore(
    module: Deconvolution,
    observation: Observation,
    kernel: Kernels | Operator,
    callback: Callback | None = None,
) -> Restoration:
    """Kernels lose their border of zeros, and are normalised unless an operator holds them."""
    # A caller's grid of equal kernels may be the start of one that is learnt.
    learnt = isinstance(kernel, Operator)
    if isinstance(kernel, Operator):
        module, kernel = module.unpacking(kernel, observation.images)
    else:
        kernel = changed(kernel, normalised)

    def work(rows: Rows, blur: Kernels | Operator) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        view = module.for_images(rows, observation.images.shape[0])
        images, report, own, chances = view.run(observation.rows(rows), blur, callback)
        priors = view.priors(own)
        chosen = {} if priors is None else {"priors": priors}
        chosen["chances"] = report.residual * torch.nan if chances is None else chances
        return images, report.status, own.camera._parts() | chosen

    def window_for(size: list[int]) -> list[int]:
        return module.window_for(size, observation.images.shape[2:])

    groups = _alike(kernel, window_for, together=callback is not None, learnt=learnt)
    images, status, camera = reordered([work(*group) for group in groups], [g[0] for g in groups])
    module.warn_of_divergence(status)
    priors, chances = camera.pop("priors", None), camera.pop("chances")
    return Restoration(images, Camera(**camera), priors, chances)


def reviewed(fit: Fit, result: Restoration, images: Tensor) -> tuple[Fit, Restoration]:
    """With the judge's word on the result in place of its forecast. What it doubts stays."""
    forecast = fit.or_nan(fit.confidence)
    is_judged = ~(forecast + result.chances).isnan() & (fit.kernel.flatten(1).amax(1) < 1)
    judged = (result.chances.logit() - TUNING.overconfidence).sigmoid()
    # A doubt that the estimator had still stands.
    confidence = judged.where(forecast >= 0.5, judged.minimum(forecast)).where(is_judged, forecast)
    fit, stays = replace(fit, confidence=confidence), is_judged & (judged < 0.5)
    if result.priors is None or (readable(stays) and not stays.any()):
        return fit, result
    stays = along_batch(stays, images)
    return fit.unblurred(stays), result._replace(
        images=images.where(stays, result.images), priors=result.priors.masked_fill(stays, NONE)
    )


def share(strength: object) -> float:
    if not (isinstance(strength, Real) and 0 <= float(strength) <= 1):
        raise ValueError(f"{option('strength')} must be a number from 0 to 1, not {strength!r}")
    return float(strength)


def weakened(restored: Tensor, images: Tensor, strength: float) -> Tensor:
    if strength != 1 and restored.shape != images.shape:
        raise ValueError("under an operator that changes the size, the strength must be 1")
    return restored if strength == 1 else images.lerp(restored, strength)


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
