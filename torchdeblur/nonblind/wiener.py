"""The Wiener filter."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.names import one_of
from ..core.settings import Setting, resolve
from ..operators.differences import Gradient
from ..operators.fourier import filtered, laplacian_spectrum
from ..operators.frame import window
from ..solvers.batch import epsilon
from ..solvers.cg import conjugate_gradients
from ..solvers.driver import Report
from ..solvers.implicit import implicitly
from .base import Deconvolution
from .problem import Problem


class Wiener(Deconvolution):
    """Minimises ‖k ∗ u − f‖² + weight × ‖R u‖², where R is the gradient or removes f's mean.

    With a circular boundary that is the filter K̄ / (|K|² + weight |R|²). With any other boundary,
    or a mask, that filter preconditions conjugate gradients, so the frame does not ring.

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

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        observed = problem.observed
        if self.weight is None:
            # The signal is a typical gradient, and the floor allows for the kernel's error.
            weight = (problem.noise(self.noise).square() + 0.004**2) / 0.08**2
        else:
            weight = resolve(self.weight, observed)
        blur, flat = problem.convolution, self.regulariser == "flat"
        grid, gradient = blur.frame.grid, Gradient(periodic=not blur.frame.extended)
        roughness = 1 if flat else laplacian_spectrum(grid, weight)
        inverse = 1 / (blur.power() + weight * roughness + epsilon(weight))
        target = blur.adjoint(problem.masked(observed))
        if flat:
            target = target + weight * problem.measured.sample.mean(
                tuple(range(2, observed.ndim)), keepdim=True
            )

        def normal(x: Tensor) -> Tensor:
            penalty = x if flat else gradient.adjoint(gradient(x))
            return torch.addcmul(blur.adjoint(problem.masked(blur(x))), weight, penalty)

        def precondition(x: Tensor) -> Tensor:
            return window(filtered(x, inverse, grid), blur.input_shape)

        def solve() -> tuple[Tensor, Report]:
            return conjugate_gradients(
                normal, target, problem.loop, blur.start(observed), precondition
            )

        if not self.implicit:
            return solve()
        return implicitly(solve, lambda x: normal(x) - target, lambda _: (normal, precondition))
