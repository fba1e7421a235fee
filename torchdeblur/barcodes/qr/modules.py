"""The modules of a QR code whose geometry and blur are given."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...nonblind.mem import MEM
from ...operators.fourier import fft, ifft, power, transfer_function
from ...terms.priors import Bernoulli
from .plane import Plane

_SWEEPS, _DAMPING = 6, 0.7
_DOUBT = 0.1
"""The least chance that the last restoration leaves to either colour of a module."""


def propagated(plane: Plane, darkness: Tensor, footprints: Tensor, variance: Tensor) -> Tensor:
    """The chance that each is dark, by expectation propagation (Minka 2001).

    A Wiener filter and the Bernoulli prior take turns, and each passes on only what it has added.
    This serves while the blur is being fitted, since it takes an eighth of the time of `restored`.
    """
    size, unknown = (plane.size,) * 2, plane.unknown
    otfs = transfer_function(F.pixel_unshuffle(footprints, 2), size)
    back = (otfs.conj() * fft(F.pixel_unshuffle(darkness, 2), size)).sum(1, True) / variance
    gains = power(otfs).sum(1, True) / variance
    centre, precision = plane.prior.expand(len(back), -1, -1, -1), torch.full_like(variance, 4)
    for _ in range(_SWEEPS):
        spread = (gains + precision).reciprocal()
        total = spread.mean((2, 3), True).reciprocal()
        mean = ifft((back + precision * fft(centre, size)) * spread, size)
        pull, own = total * mean - precision * centre, total - precision
        chances = (pull - own / 2).sigmoid().where(unknown, plane.prior)
        doubt = ((chances * (1 - chances)).sum((2, 3), True) / unknown.sum()).clamp_min(1e-3)
        added = (1 / doubt - own).clamp_min(1)
        new = ((chances * (added + own) - pull) / added).where(unknown, plane.prior)
        centre, precision = centre.lerp(new, _DAMPING), precision.lerp(added, _DAMPING)
    return chances


def restored(
    plane: Plane, darkness: Tensor, footprints: Tensor, variance: Tensor, chances: Tensor
) -> Tensor:
    """By maximum entropy on the mean, under a Bernoulli prior that leans to those `chances`."""
    prior = Bernoulli(chances.clamp(_DOUBT, 1 - _DOUBT).where(plane.unknown, plane.prior))
    method = MEM(prior=prior, fidelity=1 / variance.flatten(), data_range=1.0, iterations=6)
    return method.solve(darkness, plane.blur(footprints)).image
