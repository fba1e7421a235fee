"""The verdict and the confidence: whether a picture is blurred, and whether its blur was found.

Each is a logistic model of a few features, which `scripts/fit_confidence.py` fits to simulated
photographs.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ...core.resampling import taps
from ...regions.patches import summed
from .crispness import Crispness
from .field import Found
from .poses import centroid, entropy_gap, extent
from .tuning import TUNING

Features = dict[str, Tensor]
"""Measures `(B,)` by name."""
_FAINT = 0.01
"""A score under this is as good as none."""
_NO_SCORE = math.log(1.01 * _FAINT)


@torch.no_grad()
def features_of(found: Found, crispness: Crispness) -> Features:
    """Of the blur that was found, and of the picture."""
    kernel = found.centre()
    offsets = taps(kernel.shape[4], kernel).square()
    spread = summed(kernel * (offsets[:, None] + offsets)).flatten()
    spread = spread - centroid(kernel)[:, 0].square().sum(1)
    return {
        "score": (found.record.relu() + _FAINT).log(),
        "gap": entropy_gap(kernel).flatten(),
        "last score": found.score,
        "extent": extent(kernel)[:, 0] * found.pitch / found.limit,
        "rolled": found.varies.to(kernel),
        "fine crispness": crispness.overall[:, 0],
        "crispness": crispness.overall[:, 1],
        "detail": crispness.detail,
        "subject": found.behind.to(kernel),
        # A disk scores one, and a path more.
        "thinness": 2 * math.pi * spread * summed(kernel.square()).flatten(),
    }


def judged(features: Features) -> tuple[Tensor, Tensor]:
    """Whether each image is to stay as it is, and the confidence.

    For a sharp picture that is the chance that it is so, and else the chance that it gets better.
    """
    sharp = chance(TUNING.sharpness, features)
    # Few simulated cases get a blur that explains the picture worse than none.
    # A field's last score is that of the whole frame, and so the lower.
    least = -1.5 * _FAINT * (1 + features["rolled"])
    explains = (features["score"] > _NO_SCORE) & (features["last score"] > least)
    # In a picture of a few pixels the start itself is longer than any path may be.
    explains = explains & (features["extent"] < 1.5)
    helpful = (1 - sharp) * chance(TUNING.success, features) * explains
    # Behind a sharp subject a round blur is defocus, which the photographer usually meant.
    doubtful = (features["thinness"] < TUNING.thinness) | (helpful < TUNING.sure_of_shake)
    meant = (features["subject"] > 0) & doubtful
    unblurred = features | {"score": torch.full_like(sharp, _NO_SCORE)}
    sharp = chance(TUNING.sharpness, unblurred).where(meant, sharp)
    # Noise is crisp too, but a picture that shows nothing else is not sharp.
    is_sharp = (sharp > TUNING.surely_sharp) & (features["detail"] > 0)
    helpful = helpful.clamp_max(TUNING.hopeless / 2).where(meant, helpful)
    return is_sharp | (helpful < TUNING.hopeless), sharp.where(is_sharp, helpful)


def chance(weights: Mapping[str, float], features: Features) -> Tensor:
    terms = [weight * features[name] for name, weight in weights.items() if name != "constant"]
    return (torch.stack(terms).sum(0) + weights["constant"]).sigmoid()
