"""A last look at the chosen blur, over the whole frame and alike for a kernel and a field.

The search goes by power spectra, which know nothing of phase. A kernel's mirror image has the same
power, so only a kernel that is right in its phase too leaves a sparser picture than that does.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...camera.spectrum import TINY
from ...operators.differences import squared_length
from ...operators.fourier import fft, ifft, power, transfer_function
from ...solvers.batch import mean, ratio, total
from ..base import Fit
from ..pyramid import Level
from .confidence import Signs, chance, is_point, varies
from .field.survey import Survey, lengths
from .groups import grouped, rows_of
from .light import Light
from .tuning import TUNING


def reviewed(light: Light, fit: Fit) -> Fit:
    """The fit with its final confidence, and with a point if that is hopeless."""

    def onward(rows: slice | Tensor, length: int) -> Fit:
        own = fit.rows(rows)
        if not length:
            return own
        helpful = chance(TUNING.review, signs_of(Survey(rows_of(light, rows), own, length)))
        return replace(own.unblurred(helpful < TUNING.hopeless), confidence=helpful)

    return grouped(lengths(fit) * ~is_point(fit), onward)


@torch.no_grad()
def signs_of(survey: Survey) -> Signs:
    kernels, promise = survey.given_at(survey.depth), survey.fit.or_nan(survey.fit.confidence)
    return {
        "promise": promise.logit(TUNING.least_doubt),
        "field": varies(survey.fit).to(promise),
        "phase": _lead_on_mirror(survey, kernels),
        "evidence": survey.scores(kernels).mean(1),
        "extent": torch.full_like(promise, math.log(survey.length)),
        "haze": survey.mean_haze(kernels),
    }


def _lead_on_mirror(survey: Survey, kernels: Tensor) -> Tensor:
    """How much sparser a Wiener filter leaves the patches' gradients than its mirror image does."""
    light, rim = survey.patches.light, kernels.shape[2] // 3
    level = Level(light.image, light.mask, kernels.shape[2:], survey.depth)
    otf, spectrum = transfer_function(kernels, level.grid), fft(level.observed, level.grid)
    damped = spectrum / (power(otf) + TUNING.review_damping * level.laplacian)

    def energies(spectrum: Tensor) -> Tensor:
        squares = squared_length(level.gradient(ifft(spectrum, level.grid)))[:, 0]
        inner = slice(rim, -rim)
        return (level.frame.crop(squares) * light.mask)[..., inner, inner] + TINY

    def sparsity(squares: Tensor) -> Tensor:
        return (mean(squares).sqrt() / mean(squares.sqrt())).log()

    leads = sparsity(energies(damped * otf.conj())) - sparsity(energies(damped * otf))
    # Noise alone gives a squared gradient four times its variance.
    contrasts = (mean(energies(spectrum)) - 4 * light.noise.square()).relu().sqrt()
    leads, contrasts = map(survey.patches.by_image, (leads, contrasts))
    return ratio(total(leads * contrasts), total(contrasts)).flatten()
