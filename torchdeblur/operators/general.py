"""Any operator as a solver needs it: with each image's frames together, and with a spectrum.

No FFT diagonalises a general A. But the convolution that is nearest to AᵀA preconditions conjugate
gradients well (Chan 1988), and if A is circulant it is exact, so that one step is one division.
"""

from collections.abc import Callable
from functools import cached_property, reduce, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..core.kernels import mass
from ..solvers.batch import epsilon, peak, signs_like
from ..solvers.cg import LinearMap, conjugate_gradients
from ..solvers.driver import Loop
from ..solvers.fista import largest_eigenvalue
from .base import Operator, frames_as_channels
from .fourier import around_origin, fast_size, fft, filtered, ifft
from .frame import window

T = TypeVar("T")
_STEPS = 3
"""Those of conjugate gradients, from a start that is near the answer."""
_KERNEL = 31
"""The most pixels a side of the kernel that stands for an operator."""


class Nearest:
    """The convolution nearest to a symmetric `matrix` on batches `like` this one.

    It is the mean response to a few points, whose places differ modulo 2, 3 and 4.

    Attributes:
        grid: That of its FFT.
        power: Its half spectrum, for each image and channel.
    """

    def __init__(self, matrix: LinearMap, like: Tensor, is_exact: bool) -> None:
        self.shape = like.shape[2:]
        self.grid = tuple(self.shape if is_exact else map(fast_size, self.shape))
        axes = zip(self.shape, self.grid, strict=True)
        combs, tapers = zip(*(self._axis(n, grid, like, is_exact) for n, grid in axes), strict=True)
        comb, taper = (reduce(lambda a, b: a[..., None] * b, parts) for parts in (combs, tapers))
        cross = fft(matrix(comb.expand_as(like)), self.grid) * fft(comb, self.grid).conj()
        power = fft(ifft(cross, self.grid) * taper / comb.sum(), self.grid).real.abs()
        if not is_exact:
            # The points may have met holes, so the mean is taken from all pixels.
            level = matrix(torch.ones_like(like)).mean(tuple(range(2, like.ndim)), True).abs()
            power = power + 1e-3 * level + epsilon(like) ** 2
            is_low_pass = level > 0.1 * peak(power)
            power = power * (level / window(power, [1] * len(self.shape))).where(is_low_pass, 1)
        self.power = power

    @staticmethod
    def _axis(length: int, grid: int, like: Tensor, is_exact: bool) -> tuple[Tensor, Tensor]:
        pixels = torch.arange(grid, device=like.device)
        points = 1 if is_exact else min(max(length // 25, 1), 2) + 2 * (length >= 196)
        spacing = length if points == 1 else (length // points - 1) // 12 * 12 + 1
        first = (length - (points - 1) * spacing) // 2
        comb = (
            ((pixels - first) % spacing == 0)
            & (pixels >= first)
            & (pixels < first + points * spacing)
        )
        lags = pixels.minimum(grid - pixels).to(like) / (spacing / 2)
        taper = torch.ones_like(lags) if is_exact else (2 - 2 * lags).clamp(0, 1)
        return comb[:length].to(like), taper

    def filtered(self, x: Tensor, response: Tensor) -> Tensor:
        return window(filtered(x, response, self.grid), self.shape)


def _kept(compute: Callable[[Any], T]) -> "cached_property[T]":
    """Computed once, and with its gradients even if it is first asked for without."""

    @wraps(compute)
    def recorded(self: "General") -> T:
        with torch.set_grad_enabled(self.is_recorded):
            return compute(self)

    return cached_property(recorded)


class General(Operator):
    """The `operator` that gave the `observed` batch, whose images may each have several frames.

    Its output has those frames as channels, and four axes even if the data are a flat list.
    """

    def __init__(self, operator: Operator, observed: Tensor) -> None:
        super().__init__()
        self.operator, self.is_circulant = operator, operator.is_circulant
        self.is_recorded = torch.is_grad_enabled()
        with torch.no_grad():
            like = operator.adjoint(observed)
        if observed.shape[0] % like.shape[0]:
            raise ValueError(f"the operator has {len(like)} images for {len(observed)} frames")
        self.like, self.form = torch.zeros_like(like), observed.shape
        self.input_shape, self.frames = tuple(like.shape[2:]), observed.shape[0] // like.shape[0]

    def __getattr__(self, name: str) -> Any:
        """A method of the caller's may read what the caller's operator holds."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            return getattr(super().__getattr__("operator"), name)

    def folded(self, y: Tensor) -> Tensor:
        y = y.reshape(*y.shape[:2], *[1] * (self.like.ndim - y.ndim), *y.shape[2:])
        return frames_as_channels(y, self.like.shape[0]) if self.frames > 1 else y

    def _unfolded(self, y: Tensor) -> Tensor:
        y = y.expand(self.like.shape[0], self.frames * self.form[1], *y.shape[2:])
        return y.unflatten(1, (self.frames, -1)).transpose(0, 1).reshape(self.form)

    def forward(self, x: Tensor) -> Tensor:
        return self.folded(self.operator(x.expand_as(self.like)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(self._unfolded(y))

    def start(self, observed: Tensor) -> Tensor:
        return self.operator.start(self._unfolded(observed))

    def visible(self, x: Tensor) -> Tensor:
        return self.operator.visible(x)

    def rows_in_use(self) -> Tensor:
        """Where the data depend on the image at all."""
        with torch.no_grad():
            return (self(1 + signs_like(self.like[:1]) / 2) != 0) | (self(self.like + 1) != 0)

    @_kept
    def normal(self) -> Nearest:
        """To AᵀA."""
        return Nearest(self.A_adjoint_A, self.like, self.is_circulant)

    @_kept
    def cross(self) -> Nearest:
        """To A Aᵀ."""
        return Nearest(lambda y: self(self.adjoint(y)), self(self.like), self.is_circulant)

    @_kept
    def bound(self) -> Tensor:
        """A little over the largest eigenvalue of AᵀA."""
        start = (1 + signs_like(self.like[:1]) / 2).expand_as(self.like)
        return 1.1 * largest_eigenvalue(self.A_adjoint_A, start, 8) + epsilon(start) ** 2

    @_kept
    def density(self) -> Tensor:
        """The weight that the data give to each pixel of a smooth image: N for a stack of N."""
        return peak(self.normal.power) + epsilon(self.like) ** 2

    @_kept
    def kernel(self) -> Tensor:
        """A symmetric one that lets through the same share of each frequency."""
        normal, size = self.normal, [min(_KERNEL, n - 1 + n % 2) for n in self.like.shape[2:]]
        response = (normal.power.mean(1, keepdim=True) / self.density + 1e-6).sqrt()
        taps = around_origin(ifft(response + 0j, normal.grid), size).relu() + epsilon(response) ** 2
        return taps / mass(taps)

    def curvature(self, weights: Tensor) -> Tensor:
        """A diagonal that is at least Aᵀ diag(weights) A, and tight if A has no negative entry."""
        rows, columns = self._sums
        is_positive = (peak(columns) > 0.7 * self.bound) & (peak(-columns) <= 1e-3 * self.bound)
        return self.adjoint(weights * rows).relu().where(is_positive, self.bound * peak(weights))

    @_kept
    def _sums(self) -> tuple[Tensor, Tensor]:
        rows = self(self.like + 1)
        return rows, self.adjoint(rows)

    def solved(
        self,
        target: Tensor,
        more: LinearMap,
        spectrum: Tensor,
        start: Tensor | None = None,
        mask: Tensor | None = None,
        steps: int = _STEPS,
    ) -> Tensor:
        """The x with (Aᵀ mask A + M) x = target, for the matrix `more` M with this `spectrum`."""
        inverse = (self.normal.power + spectrum + epsilon(target) ** 2).reciprocal()
        if self.is_circulant and mask is None:
            return self.normal.filtered(target, inverse)

        def matrix(x: Tensor) -> Tensor:
            return self.adjoint(self(x) if mask is None else self(x) * mask) + more(x)

        def smoothed(x: Tensor) -> Tensor:
            return self.normal.filtered(x, inverse)

        return conjugate_gradients(matrix, target, Loop(steps), start, smoothed)[0]
