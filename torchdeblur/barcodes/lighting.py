"""One Gauss-Newton step on how a code was photographed, given the darkness P that it should show.

    T(picture) ≈ paper(u) − contrast(u) × (P + Σ θⱼ Pⱼ)

Paper and contrast are polynomials of the place u. Pⱼ are the derivatives of P in the geometry or
the blur. T is Box and Cox's (1964) power, whose exponent is the camera's gamma.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_GAMMAS = 0.8, 2.6


class Lit(NamedTuple):
    """Of each candidate.

    Attributes:
        darkness: `(N, samples)`: the data with the paper at zero and the ink at one.
        steps: The θⱼ.
        gamma: `(N,)`.
        misfit: `(N,)`: the share of the prediction's variance that is left unexplained.
    """

    darkness: Tensor
    steps: Tensor
    gamma: Tensor
    misfit: Tensor


def solved(columns: Tensor, target: Tensor, weights: Tensor, ridge: Tensor | float = 0) -> Tensor:
    """Weighted least squares for `columns` `(N, samples, count)`."""
    weighted = columns.mT * weights[:, None]
    gram = weighted @ columns
    gram = gram + torch.diag_embed(1e-5 * gram.diagonal(0, 1, 2) + 1e-10 + ridge)
    return torch.linalg.solve_ex(gram, weighted @ target[..., None])[0][..., 0].nan_to_num(0, 0, 0)


def lit(
    values: Tensor,
    predicted: Tensor,
    weights: Tensor,
    bases: tuple[Tensor, Tensor],
    gamma: Tensor,
    slopes: Tensor | None = None,
    ridge: Tensor | float = 0,
    bends: bool = False,
) -> Lit:
    """`bases` are those of the paper and the contrast. The gamma changes only if it `bends`."""
    weights = (weights / weights.sum(-1, keepdim=True)).expand_as(values)
    logarithms = values.clamp_min(0.02).log()
    logarithms = logarithms - (logarithms * weights).sum(1, True)
    light = (gamma[:, None] * logarithms).exp() / gamma[:, None]
    paper, contrast = (basis.expand(len(values), -1, -1) for basis in bases)
    columns, count = torch.cat([paper, -contrast * predicted[..., None]], 2), paper.shape[2]
    fitted = solved(columns, light, weights)[..., None]
    paper, contrast = (paper @ fitted[:, :count])[..., 0], (contrast @ fitted[:, count:])[..., 0]
    level = (contrast * weights).sum(1, True).clamp_min(1e-4)
    darkness = (paper - light) / contrast.maximum(0.2 * level)
    residual = darkness - predicted
    variance = ((predicted - (predicted * weights).sum(1, True)).square() * weights).sum(1)
    misfit = (residual.square() * weights).sum(1) / (variance + 1e-9)
    if slopes is None:
        return Lit(darkness, misfit[:, None], gamma, misfit)
    bending = light * (logarithms - 1 / gamma[:, None]) / level * bends
    columns = torch.cat([slopes, bending[..., None], columns], 2)
    ridges = columns.new_zeros(columns.shape[2])
    ridges[: slopes.shape[2]], ridges[slopes.shape[2]] = ridge, 1e-5
    steps = solved(columns, residual, weights, ridges)
    gamma = (gamma + steps[:, slopes.shape[2]].clamp(-0.3, 0.3)).clamp(*_GAMMAS)
    return Lit(darkness, steps[:, : slopes.shape[2]], gamma, misfit)
