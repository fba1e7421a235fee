"""The Wiener filter."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..core.kernels import mass
from ..core.names import one_of
from ..core.settings import Setting, resolve
from ..operators.blur import Blur
from ..operators.differences import Gradient
from ..operators.fourier import as_complex, filtered, laplacian_spectrum
from ..operators.frame import window
from ..operators.general import General
from ..operators.margin_system import MarginSystem
from ..solvers.batch import epsilon, readable, total
from ..solvers.cg import conjugate_gradients, stride_for
from ..solvers.driver import Report, iterate
from ..solvers.implicit import implicitly
from ..terms.data import Squared
from ..terms.penalties import Tikhonov
from .base import Deconvolution
from .problem import Problem

_TRACED_STEPS = 16
"""A captured graph holds every step, and the margin seldom needs more."""
_LOOSER = 200
"""The margin's residual is relative to its own start, which is already near."""


class Wiener(Deconvolution):
    """Minimises ‖k ∗ u − f‖² + weight × ‖R u‖², where R is the gradient or removes f's mean.

    With a circular boundary that is the filter K̄ / (|K|² + weight |R|²). Under the unknown boundary
    the data beyond the frame are solved for first. Under any other, a mask or an operator, that
    filter preconditions conjugate gradients, so the frame does not ring.

    Args:
        weight: The noise-to-signal ratio. By default it follows the noise.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        regulariser: `"gradient"` suits photographs, whose power falls with the frequency.
            `"flat"` is the textbook's constant ratio.
        implicit: Differentiate the solution implicitly. Otherwise the steps are unrolled.
    """

    default_iterations = 200
    converges = True
    weight: Setting | None
    noise: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        regulariser: str = "gradient",
        implicit: bool = True,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(weight=weight, noise=noise)
        self.implicit = implicit
        self.regulariser = one_of("regulariser", regulariser, ["gradient", "flat"])

    def needs_noise(self) -> bool:
        return self.weight is None

    def _weight(self, problem: Problem) -> Tensor:
        if self.weight is not None:
            return resolve(self.weight, problem.observed)
        # The signal is a typical gradient, and the floor allows for the kernel's error.
        density = problem.blur.density if isinstance(problem.blur, General) else 1
        return (problem.noise(self.noise).square() + density * 0.004**2) / 0.08**2

    def _level(self, problem: Problem) -> Tensor | float:
        """What a flat regulariser draws the image to."""
        if self.regulariser != "flat":
            return 0.0
        blur = problem.blur
        sample = (
            blur.start(problem.observed) if isinstance(blur, General) else problem.measured.sample
        )
        return sample.mean(tuple(range(2, sample.ndim)), keepdim=True)

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        weight, misfit = self._weight(problem), 2 * problem.misfit(image, Squared())
        if self.regulariser == "flat":
            return misfit + total(weight * (image - self._level(problem)).square()).flatten()
        return misfit + problem.roughness(image, Tikhonov(), weight, problem.is_periodic)

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur, weight, flat = problem.blur, self._weight(problem), self.regulariser == "flat"
        if isinstance(blur, General):
            grid, power = blur.normal.grid, blur.normal.power
        else:
            grid, power = blur.frame.grid, blur.power()
        penalty = weight * (1 if flat else laplacian_spectrum(grid, weight))
        inverse = 1 / (power + penalty + epsilon(weight) ** 2)
        if isinstance(blur, Blur) and problem.mask is None and not blur.frame.extended:
            level = self._level(problem)
            centred = (
                replace(problem, images=problem.observed - level * mass(blur.kernel))
                if flat
                else problem
            )
            centred = replace(centred, loop=problem.watching(lambda x: x + level))
            if blur.is_circulant or (self.ndim == 2 and self.implicit):
                image, report = _filtered(
                    centred, blur, blur.spectrum(True) * as_complex(inverse), penalty * inverse
                )
                return image + level if flat else image, report
        gradient = Gradient(problem.is_periodic)
        target = blur.adjoint(problem.masked(problem.observed)) + weight * self._level(problem)

        def normal(x: Tensor) -> Tensor:
            rough = x if flat else gradient.adjoint(gradient(x))
            return torch.addcmul(blur.adjoint(problem.masked(blur(x))), weight, rough)

        def precondition(x: Tensor) -> Tensor:
            return window(filtered(x, inverse / (1 + epsilon(x) * inverse), grid), x.shape[2:])

        def solve() -> tuple[Tensor, Report]:
            start = blur.start(problem.observed)
            return conjugate_gradients(normal, target, problem.loop, start, precondition)

        if not self.implicit:
            return solve()
        return implicitly(solve, lambda x: normal(x) - target, lambda _: (normal, precondition))


def _filtered(
    problem: Problem, blur: Blur, response: Tensor, left: Tensor
) -> tuple[Tensor, Report]:
    """The filter of the data, with the values beyond the frame for which the energy is least.

    That energy is fᵀ S f, where S is the share that is `left` unexplained. So the only unknowns are
    those values, and the margin's strips precondition their system.
    """
    frame, loop = blur.frame, problem.loop
    filled = frame.fill(problem.observed)
    if frame.grid == frame.shape:
        image = filtered(filled, response, frame.grid)
        return image, iterate(lambda state, _: state, (image,), replace(loop, iterations=1))[1]
    margin = MarginSystem(frame, left)
    slope = margin.of(filtered(filled, as_complex(left), frame.grid))

    def view(z: Tensor) -> Tensor:
        return filtered(margin.added(filled, z), response, frame.grid)

    def solve() -> tuple[Tensor, Report]:
        own = replace(
            problem.watching(view),
            tolerance=_LOOSER * loop.tolerance,
            check_every=stride_for(filled),
        )
        if not readable(filled):
            own = replace(own, iterations=min(own.iterations, _TRACED_STEPS))
        return conjugate_gradients(margin, -slope, own, None, margin.precondition)

    z, report = implicitly(
        solve, lambda z: slope + margin(z), lambda _: (margin, margin.precondition), 5 * _LOOSER
    )
    return view(z), report
