"""The confidence and the verdict: whether a picture is blurred, and whether its kernel will help.

Each is a logistic model of a few signs. They steer the search, and `review` has the last word.
`scripts/fit_confidence.py` fits their weights to simulated photographs, and the camera benchmark
tests them on others.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...camera.spectrum import TINY, busyness
from ...operators.differences import Gradient
from ...operators.fourier import likeness
from ...solvers.batch import mean, peak
from ..base import Fit
from .light import Light
from .starts import haze
from .tuning import TUNING
from .window import extent

Signs = dict[str, Tensor]
"""Measures `(B,)` by name."""


def signs_of(kernel: Tensor, start: Tensor, light: Light, evidence: Tensor) -> Signs:
    """What speaks for a kernel that was refined from `start`, and earned `evidence` by scale.

    A right kernel is borne out by the spectrum, and changes little in the refinement.
    """
    return {
        "evidence": (evidence.amax(1).relu() + TUNING.faint_evidence).log(),
        "steadiness": likeness(kernel, start),
        "extent": extent(kernel).log(),
        "haze": haze(kernel).flatten(),
        "crispness": crispness(light, 2),
        "fine crispness": crispness(light, 1),
        "detail": (_changes(light, 6, 6).amin(0) / (2 * light.noise.square() + TINY)).flatten(),
    }


def verdict(fit: Fit, signs: Signs) -> Fit:
    """The fit with its confidence, and with a point if the picture is sharp or the fit hopeless.

    For a sharp picture the confidence is the chance that it is so, and else that the fit helps.
    """
    if fit.field is not None:
        helpful = chance(TUNING.field_success, signs)
        return replace(fit.unblurred(helpful < TUNING.hopeless), confidence=helpful)
    sharp = chance(TUNING.sharpness, signs)
    helpful = (1 - sharp) * chance(TUNING.success, signs)
    # Noise is crisp too, but a picture that shows nothing else is not sharp.
    is_sharp = (sharp > TUNING.surely_sharp) & (signs["detail"] > TUNING.least_detail)
    fit = fit.unblurred(is_sharp | (helpful < TUNING.hopeless))
    return replace(fit, confidence=sharp.where(is_sharp, helpful))


def is_point(fit: Fit) -> Tensor:
    return peak(fit.kernel).flatten() >= 1


def varies(fit: Fit) -> Tensor:
    if fit.field is None:
        return torch.zeros_like(is_point(fit))
    return (fit.field != fit.field[:, :1, :1]).flatten(1).any(1)


def evidence_of(fit: Fit) -> Tensor:
    return -fit.or_nan(fit.objective)


def helpfulness(fit: Fit) -> Tensor:
    """The chance that a judged fit makes the picture better."""
    return fit.or_nan(fit.confidence) * ~is_point(fit)


def crispness(light: Light, lag: int) -> Tensor:
    """The logarithm of the picture's change over `lag` pixels as a share of that over three lags.

    A step gives a third and a ramp a ninth. The softest direction counts, since motion spares one.
    """
    near, far = (
        (_changes(light, n, 3 * lag) - light.noise.square()).relu() + TINY for n in (lag, 3 * lag)
    )
    return (near / far).amin(0).clamp(1 / 20, 1).log().flatten()


def _changes(light: Light, lag: int, rim: int) -> Tensor:
    """The mean squared change over `lag` pixels in each of four directions, levelled."""
    image, rim = light.image, min(rim, (min(light.image.shape[2:]) - 1) // 2)
    weights = 1 / busyness(Gradient()(image)[:, 0], TUNING.crisp_neighbourhood)
    changes = [
        (image - image.roll(step, (2, 3))).square() * weights
        for step in [(0, lag), (lag, 0), (lag, lag), (lag, -lag)]
    ]
    inner = [mean(change[..., rim:, rim : image.shape[3] - rim]) for change in changes]
    return torch.stack(inner) / mean(weights)


def chance(weights: Mapping[str, float], signs: Signs) -> Tensor:
    terms = [weight * signs[name] for name, weight in weights.items() if name != "constant"]
    return (torch.stack(terms).sum(0) + weights["constant"]).sigmoid()
