"""Whether a picture is blurred at all, and how far its kernel can be trusted."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from ...solvers.batch import along_batch, mean, peak, ratio
from ..base import Fit
from ..kernel_step import point_kernel
from ..pyramid import recentred, reduced
from .evidence import evidence
from .tuning import TUNING


def crispness(view: Observation) -> Tensor:
    """The energy of differences over one pixel, as a share of that over three, less the noise's.

    It is 1/3 for perfect steps and 1/9 for ramps. Blur need only be in one direction, so the least
    over four is taken.
    """
    image, noise = view.images.detach(), 2 * view.noise().detach().square()

    def energy(down: int, across: int) -> Tensor:
        change = image - image.roll((down, across), (2, 3))
        return (mean(change[..., 3:, 3:-3].square()) - noise).relu()

    if min(image.shape[2:]) < 8:
        return torch.ones_like(noise)
    directions = (0, 1), (1, 0), (1, 1), (1, -1)
    return torch.stack([ratio(energy(i, j), energy(3 * i, 3 * j)) for i, j in directions]).amin(0)


def judged(fit: Fit, view: Observation) -> Fit:
    """The fit with a confidence, and with a point where the picture is sharp or featureless.

    The prior makes edges steeper than any lens does, so even a sharp picture yields a small blob.
    What tells a true blur is `evidence` at half the resolution, where that blob has none, and where
    noise and compression are weak.
    """
    kernel, half = fit.kernel.detach(), reduced(view, 2)
    with torch.no_grad():
        window = tuple(n // 2 | 1 for n in kernel.shape[2:])
        smaller = recentred(F.avg_pool2d(kernel, 2, 1, 1), window, 0.5)
        support = along_batch(evidence(half.images, half.noise(), smaller), kernel)
        core = 9 * peak(F.avg_pool2d(F.pad(kernel, (1,) * 4), 3, 1))
        crisp = crispness(view)
        nearly = (crisp > TUNING.crisp[1]) | (core > TUNING.compact)
        sharp = (crisp > TUNING.crisp[0]) | ((support < TUNING.convincing) & nearly)
        variance = mean((view.images - mean(view.images)).square())
        harmless = sharp | (variance < TUNING.featureless * view.noise().square())
        confidence = torch.where(
            harmless, 1, ((support - TUNING.convincing) / TUNING.evidence_spread).sigmoid()
        )
        # A kernel that the spectrum speaks against is worse than none.
        none = harmless | (support < TUNING.refuting)
    point = point_kernel(kernel, kernel.shape[2:])
    return replace(
        fit, kernel=torch.where(none, point, fit.kernel), confidence=confidence.flatten()
    )
