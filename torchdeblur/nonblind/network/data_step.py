"""The data step: how the picture would correct an estimate z of the sharp image.

The image that minimises ‖k ∗ x − y‖² + ‖√μ (x − z)‖² is z plus the Wiener filter of the residual
y − k ∗ z, which is one division in the Fourier domain. The coupling μ is a constant plus a multiple
of the Laplacian. Under a field each patch has its own filter, and what that gets wrong is left in
the next residual.

The blur acts on light, but the residual is filtered in pixel values, where the noise is even, and
its outliers are first limited. Otherwise a lamp's error would ring through all the dark around it.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.branches import unanimous
from ...core.cache import idle
from ...core.kernels import moments, normalised
from ...operators.local_fourier import domain_of
from ..exposure.energy import floor_beside_lights
from ..problem import Problem
from .unobserved import Completion

TOE = 0.1
"""The curve is straight below this value, as sRGB's is, so that the shadows' noise stays finite."""
BRIGHTEST = 6.0
"""The logarithm of the most light that a lamp may have, with white at one."""
_LEEWAY = 0.15
"""How far the network may go below black, where no saturated light is near."""
LEAST_NOISE = 0.004
"""Added to the noise, since no real blur is exactly its kernel. Less suits clean simulations."""
DIM = 0.05
"""A ratio of two lights that are dimmer than this value is mostly noise."""
_LEVERS = 0.25, 2.5
"""The range of how much a pixel's own value moves, for a given change in the picture's."""


class Corrections(NamedTuple):
    """In the units of the estimate, on the FFT's grid.

    Attributes:
        bold: What a data step with a weak coupling adds to it.
        cautious: The same for a strong coupling, which rings less and sharpens less.
        residual: What it leaves of the picture unexplained, as the mean of the channels.
        ratio: The share by which a Richardson-Lucy step would brighten it. That never rings.
    """

    bold: Tensor
    cautious: Tensor
    residual: Tensor
    ratio: Tensor


def compressed(values: Tensor) -> Tensor:
    """Pixel values as the estimate holds them: beyond white they grow with their logarithm."""
    return values.clamp_max(1) + values.clamp_min(1).log()


def expanded(estimate: Tensor) -> Tensor:
    return estimate.clamp_max(1) * (estimate.clamp_min(1) - 1).exp()


def _grey(x: Tensor) -> Tensor:
    return x.mean(1, keepdim=True)


class DataStep:
    """The step for a problem whose camera is known in full.

    The network also reads its planes: the `picture`, where that has `trust` or is `clipped`, and
    `lamps`, which is the share of each pixel's light that fell on clipped ones.
    """

    def __init__(self, problem: Problem) -> None:
        self.blur, self.camera, observed = problem.convolution, problem.camera, problem.observed
        self.frame, self.domain = self.blur.frame, domain_of(self.blur)
        self.curve = replace(problem.curve(self.camera.gamma), toe=TOE)
        self.linear = idle(self.camera.gamma != 1)
        self.noise = (problem.measured.band_noise.square() + LEAST_NOISE**2).sqrt()
        self.light, self.slope = self._light(observed), self.curve.slope(problem.grey(), TOE)
        self.mask, clipped = problem.mask, problem.masked(problem.saturated())
        # A clipped pixel may be brighter than it shows, and so cannot ask for less light.
        self.least = torch.full_like(clipped, -torch.inf).masked_fill(clipped > 0, 0)
        self.span = problem.measured.highest - problem.measured.lowest
        self.lit = unanimous(self.camera.clipping.flatten() > 0)
        self.floor = floor_beside_lights(problem, self.lit, _LEEWAY)
        self.ceiling = 1 + BRIGHTEST / self.camera.gamma
        self.completed = Completion(self.blur, self.mask, self.noise)

        self.offsets = _offsets(self.blur.kernel)
        self.picture = self.aligned(self.frame.fill(compressed(observed)))
        self.trust = self.frame.embed(problem.masked(torch.ones_like(observed[:, :1])))
        self.clipped = self.frame.embed(_grey(clipped))
        self.tracing = _grey(self.domain.conjugate)
        self.lamps = self._traced(self.clipped)

    def __call__(self, estimate: Tensor, settings: Tensor) -> Corrections:
        """`settings` are `(B, 5, 1, 1)`: two parts of each μ, bold first, and the limit."""
        frame, domain = self.frame, self.domain
        predicted = frame.crop(self.blur.convolve(self._light(expanded(estimate))))
        residual = (self.light - predicted).maximum(self.least)
        residual = residual if self.mask is None else residual * self.mask
        *couplings, limit = settings.split(2, 1)
        systems = (
            domain.power.addcmul(mu[:, 1:], domain.laplacian) + mu[:, :1] for mu in couplings
        )
        wieners = (domain.conjugate * system.reciprocal() for system in systems)
        scale = (residual.square().mean(1, True) / limit.square() + self.slope.square()).rsqrt()
        bold, cautious = domain.filtered(self.completed(residual * scale), *wieners)
        if not self.linear:
            lever = self.curve.slope(_grey(self.picture), TOE)
            lever = (lever / self.curve.slope(_grey(estimate), TOE)).clamp(*_LEVERS)
            bold, cautious = bold * lever, cautious * lever
        miss = _grey(residual)
        ratio = miss / (_grey(predicted).abs() + miss.abs() + DIM * self.slope)
        unexplained = self.aligned(frame.embed(miss / self.slope))
        return Corrections(bold, cautious, unexplained, self._traced(frame.embed(ratio)))

    def limited(self, estimate: Tensor) -> Tensor:
        """Within its bounds, and with the margin that a stated boundary gives it."""
        frame, estimate = self.frame, estimate.clamp(self.floor, self.ceiling)
        return frame.fill(frame.crop(estimate)) if frame.extended else estimate

    def aligned(self, x: Tensor) -> Tensor:
        """From the picture's place to the sharp image's, which a kernel off its centre moves."""
        if idle(self.offsets):
            return x
        for axis, offset in enumerate(self.offsets, start=2):
            pixels = (torch.arange(x.shape[axis], device=x.device) + offset) % x.shape[axis]
            x = x.gather(axis, pixels[:, None, :, None].movedim(2, axis).expand_as(x))
        return x

    def _light(self, values: Tensor) -> Tensor:
        return values if self.linear else self.curve.light(values)

    def _traced(self, plane: Tensor) -> Tensor:
        """At each pixel of the sharp image, the mean of a plane over where its light fell."""
        return self.domain.filtered(plane, self.tracing)[0]


def _offsets(kernel: Tensor) -> Tensor:
    """`(2, B, 1)`: whole pixels from the window's centre to the kernel's centre of mass."""
    path = moments(normalised(kernel.detach().abs()[(None,) * (4 - kernel.ndim)].sum(1, True)))
    return torch.stack([path.y, path.x]).flatten(2).nan_to_num().round().long()
