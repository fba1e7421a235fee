"""The fixed deconvolution through which Levin's protocol compares kernels."""

from functools import partial

import torch
from torch import Tensor

from ..blind.pyramid import recentred
from ..core.kernels import resized_window, tight_sizes
from ..operators import Blur
from ..solvers.cg import conjugate_gradients
from ..solvers.driver import Loop

WEIGHT, EXPONENT, STEPS = 0.0068, 0.8, 70
SHARES = {(2,): 1.0, (3,): 1.0, (2, 2): 0.25, (3, 3): 0.25, (2, 3): 0.25}
"""The first and second derivatives that the prior penalises, by the axes differenced."""


def derivative(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return derivative(x.diff(dim=axes[0]), axes[1:]) if axes else x


def derivative_adjoint(y: Tensor, axes: tuple[int, ...]) -> Tensor:
    for axis in axes:
        edge = torch.zeros_like(y.narrow(axis, 0, 1))
        y = -y.diff(dim=axis, prepend=edge, append=edge)
    return y


def restore(blurred: Tensor, kernel: Tensor) -> Tensor:
    """Levin et al.'s (2007) sparse prior: a quadratic solve, then two reweighted ones."""
    side = 2 * max(kernel.shape) + 1
    kernel = recentred(kernel[None, None] / kernel.sum(), (side, side))
    side = max(int(tight_sizes(kernel).max()) // 2 * 2 + 1, 3)
    blur = Blur(resized_window(kernel, (side, side)), blurred.shape[1:])

    def normal(weights: dict[tuple[int, ...], Tensor | float], x: Tensor) -> Tensor:
        terms = (derivative_adjoint(w * derivative(x, axes), axes) for axes, w in weights.items())
        return blur.adjoint(blur(x)) + WEIGHT * sum(terms)

    target, start = blur.adjoint(blurred[None]), blur.start(blurred[None])
    weights: dict[tuple[int, ...], Tensor | float] = {(2,): 1.0, (3,): 1.0}
    for _ in range(3):
        x, _ = conjugate_gradients(partial(normal, weights), target, Loop(STEPS), start)
        weights = {
            axes: 0.1 * share * derivative(x, axes).abs().clamp_min(0.01) ** (EXPONENT - 2)
            for axes, share in SHARES.items()
        }
    return blur.visible(x)[0]
