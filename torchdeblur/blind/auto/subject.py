"""A sharp subject speaks for no blur more loudly than a shaken background speaks for one.

So the search runs again without it: first without the parts that look crisp, and then, once there
is a kernel, without those that it does not fit, which follow the outline more closely.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...core.kernels import in_own_window
from ...core.pixels import fill_holes
from ...nonblind.auto.misfit import misfit
from ...solvers.batch import along_batch, total
from ..base import Fit, Scene
from ..pyramid import centroid
from .confidence import evidence_of, helpfulness, is_point, varies
from .crispness import crisp_parts
from .groups import either, grouped, rows_of
from .light import Light
from .tuning import TUNING

Search = Callable[[Scene, Light], Fit]
Choice = Callable[[Fit, Fit], Fit]


def behind_subjects(search: Search, view: Scene, light: Light, fit: Fit) -> Fit:
    """The background's kernel where that is surer than `fit`, which is the whole picture's."""

    def without(subjects: Tensor, fit: Fit, choose: Choice) -> Fit:
        def again(rows: slice | Tensor, wanted: int) -> Fit:
            if not wanted:
                return fit.rows(rows)
            own, mask = view.rows(rows), (light.mask * (1 - subjects))[rows]
            own = replace(own, images=fill_holes(own.images, mask), mask=mask)
            image = fill_holes(light.image[rows], mask)
            behind = rows_of(light, rows)._replace(image=image, mask=mask)
            return choose(fit.rows(rows), search(own, behind))

        return grouped(subjects.flatten(1).any(1), again)

    parts = crisp_parts(view)
    # What grown parts leave of a sharp picture is too soft to cast doubt on its verdict.
    for choose in _surer_or_doubted, _surer:
        # A kernel between the two blurs may be half believed, and a field bends round the subject.
        unsure = (helpfulness(fit) < TUNING.beyond_doubt) | varies(fit)
        if unsure.any():
            fit = without(next(parts) * along_batch(unsure, light.mask), fit, choose)

    unfit = _unfit(view, fit)
    if not unfit.any():
        return fit
    closer = without(unfit, fit, _surer)
    if torch.equal(closer.kernel, fit.kernel):
        return fit
    # Under a kernel that lets the subject pass, it would ring.
    return either(_unfit(view, closer).flatten(1).any(1), closer, fit)


def _unfit(view: Scene, fit: Fit) -> Tensor:
    """One at the parts that an image's kernel does not fit, if it has one and no field."""
    plain = along_batch(~(is_point(fit) | varies(fit)), view.images)
    parts = misfit(view, in_own_window(fit.kernel.detach())) if plain.any() else None
    return torch.zeros_like(view.unit) if parts is None else parts.sign() * plain


def _is_surer(first: Fit, second: Fit) -> Tensor:
    """Most soft backgrounds are defocused, not shaken, so weak evidence must be beyond doubt."""
    convincing = evidence_of(second) > TUNING.convincing
    least = helpfulness(first).maximum(
        torch.where(convincing, TUNING.unconvinced, TUNING.beyond_doubt)
    )
    return is_path(second.kernel) & (helpfulness(second) > least)


def _surer(first: Fit, second: Fit) -> Fit:
    return either(_is_surer(first, second), second, first)


def _surer_or_doubted(first: Fit, second: Fit) -> Fit:
    """The subject may be streaks of lights, so a hint of shake forbids the verdict "sharp"."""
    surer, hinted = _is_surer(first, second), evidence_of(second) > TUNING.hint_of_shake
    doubted = is_point(first) & hinted & (is_path(second.kernel) | is_point(second))
    return either(surer | doubted, second.unblurred(~surer), first)


def is_path(kernel: Tensor) -> Tensor:
    """Whether each kernel is much thinner than the disk of its spread, as defocus never is."""
    taps = torch.arange(kernel.shape[2], device=kernel.device)
    row, column = centroid(kernel)
    spread = total(kernel * ((taps[:, None] - row).square() + (taps - column).square()))
    return (2 * math.pi * spread * total(kernel.square())).flatten() > TUNING.thinness
