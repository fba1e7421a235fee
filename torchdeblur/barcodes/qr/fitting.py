"""The geometry, the blur and the modules of a QR code, fitted in turn.

Each sample counts by the reciprocal of its variance, which is mostly that of the modules that blur
into it. So at first only the known modules have a say, and then all that have become sure.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.kernels import normalised
from ...operators.shapes import gaussian_kernel
from ..lighting import lit
from ..warps import flows, nudged, similarities
from .modules import propagated
from .plane import SEEN, SPAN, Plane, footprints_of

_GAMMA, _WIDTH = 1.6, 2.4
"""Of the curve and of the Gaussian blur, in samples, from which a fit starts."""
_FLOORS = 0.02, 0.06
"""The least deviation of a sample, at every one and at every second."""
_RIDGE, _KERNEL_STEPS, _FAINT = 1e-3, 60, 0.03


class Candidates(NamedTuple):
    """Ways to explain a square as a code of one version, along the first axis.

    Attributes:
        square: The number of that square.
        warp: From the code's plane to the square's.
        kernel: `(N, 1, 17, 17)`, with two taps to a module.
        modules: The chance that each is dark.
        darkness: The samples, with the paper at zero and the ink at one.
        misfit: The share of the picture's variance that is left unexplained.
    """

    square: Tensor
    warp: Tensor
    kernel: Tensor
    gamma: Tensor
    modules: Tensor
    darkness: Tensor
    misfit: Tensor

    def variance(self) -> Tensor:
        """That of the noise and of the model's error, which neighbouring samples share."""
        return (0.06 * self.misfit.clamp_max(0.1) + 2e-4).view(-1, 1, 1, 1)


def turned(plane: Plane, squares: int) -> Candidates:
    """Each of so many squares at its four quarter turns, aligned by the known modules."""
    numbers = torch.arange(4 * squares, device=plane.prior.device)
    nothing = plane.prior.new_zeros(len(numbers))
    warp = similarities(nothing.expand(2, -1).T, (nothing + numbers % 4) * (math.pi / 2))
    kernel, modules = (
        gaussian_kernel(4 * SPAN + 1, nothing + _WIDTH),
        plane.prior.repeat(len(numbers), 1, 1, 1),
    )
    own = Candidates(numbers // 4, warp, kernel, nothing + _GAMMA, modules, nothing, nothing)
    for _ in range(4):
        own = _aligned(plane, own, step=2)[0]
    return own


def refined(plane: Plane, own: Candidates, blind: bool, bends: bool = False) -> Candidates:
    """One round. The modules are left unknown if it is `blind`, and the curve unless it `bends`."""
    own, weights = _aligned(plane, own, bends=bends)
    own = own._replace(kernel=_kernel(plane, own, weights))
    footprints = footprints_of(own.kernel)
    darkness = plane.completed(own.darkness, plane.blur(footprints)(own.modules))
    modules = own.modules if blind else propagated(plane, darkness, footprints, own.variance())
    return own._replace(modules=modules, darkness=darkness)


def decided_misfit(plane: Plane, own: Candidates) -> Tensor:
    """With each module black or white. Grey ones can explain anything."""
    predicted = plane.blur(footprints_of(own.kernel))(own.modules.round())
    errors, darkness = (x[plane.seen].flatten(1) for x in (predicted - own.darkness, own.darkness))
    return (errors.square().mean(1) / darkness.var(1)).nan_to_num(torch.inf)


def _aligned(
    plane: Plane, own: Candidates, step: int = 1, bends: bool = False
) -> tuple[Candidates, Tensor]:
    """One step of the geometry; and the weights of the samples."""

    def seen(x: Tensor) -> Tensor:
        return x[plane.seen][..., ::step, ::step]

    footprints, points = footprints_of(own.kernel), plane.points[::step, ::step]
    predicted = plane.blur(footprints)(own.modules)
    variance = seen(plane.blur(footprints.square())(own.modules * (1 - own.modules))).relu()
    weights = 1 / (variance + _FLOORS[step - 1] ** 2 + 0.05 * own.misfit.view(-1, 1, 1, 1))
    slopes = torch.stack([seen(x) for x in torch.gradient(predicted, dim=(3, 2))], 4)
    slopes = -plane.side * (slopes[..., None] * flows(points)).sum(4).flatten(1, 3)
    x, y = points.flatten(0, 1).T
    powers = torch.stack([x**0, x, y, x * x, x * y, y * y], 1)
    given = plane.values(own.square, own.warp, step), seen(predicted), weights
    values, predicted, flat = (x.flatten(1) for x in given)
    bases = powers if bends else powers[:, :3], powers[:, :3]
    fit = lit(values, predicted, flat, bases, own.gamma, slopes, _RIDGE, bends)
    warp, darkness = nudged(own.warp, fit.steps.clamp(-0.08, 0.08)), fit.darkness.view_as(weights)
    return own._replace(warp=warp, gamma=fit.gamma, darkness=darkness, misfit=fit.misfit), weights


def _kernel(plane: Plane, own: Candidates, weights: Tensor) -> Tensor:
    """By non-negative least squares and FISTA. The four samples of a module share one system."""
    lags = 2 * SPAN + 1
    windows = F.unfold(F.pad(plane.code(own.modules), (SEEN + SPAN,) * 4), lags).flip(1)
    weighted = windows * F.avg_pool2d(weights, 2).flatten(2)
    gram, target = (
        weighted @ windows.mT,
        F.pixel_unshuffle(own.darkness, 2).flatten(2) @ weighted.mT,
    )
    # The kernel's sum has by far the largest eigenvalue, and would shorten every step.
    sums = gram.mean(1, True)
    shares = 0.9 * sums / sums.mean(2, True)
    gram, target = gram - sums.mT * shares, target - target.mean(2, True) * shares
    largest = torch.linalg.eigvalsh(gram.nan_to_num(0, 0, 0))[:, -1].clamp_min(1e-9)
    kernel = ahead = own.kernel
    for index in range(_KERNEL_STEPS):
        slope = F.pixel_unshuffle(footprints_of(ahead), 2).flatten(2) @ gram - target
        slope = F.avg_pool2d(F.pixel_shuffle(slope.view(-1, 4, lags, lags), 2), 2, 1)
        new = (ahead - slope / (4 * largest.view(-1, 1, 1, 1))).relu()
        kernel, ahead = new, kernel.lerp(new, 1 + index / (index + 3))
    return normalised(kernel * (kernel > _FAINT * kernel.amax((2, 3), True)) + 1e-12)
