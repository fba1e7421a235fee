"""Robust variational deconvolution by gradient descent, with Welk's constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..core.settings import Setting, resolve
from ..operators.differences import Gradient, squared_length
from ..solvers.batch import epsilon
from ..solvers.cg import LinearMap
from ..solvers.driver import Report
from ..solvers.fista import fista
from ..solvers.implicit import implicitly, jacobian
from ..terms.data import Absolute, DataTerm
from ..terms.penalties import Penalty, PeronaMalik
from .base import Deconvolution
from .problem import Problem, default_weight

_MARGIN = 1e-4
"""How far inside its bounds a step starts, as a share of the range: z is infinite on them."""


@dataclass(frozen=True)
class Reparametrisation:
    """u = φ(z), which maps every z inside the bounds (Welk's §2.3)."""

    low: Tensor | None
    high: Tensor | None

    def image(self, z: Tensor) -> Tensor:
        if self.low is None:
            return z
        if self.high is None:
            return self.low + z.exp()
        return self.low + (self.high - self.low) * z.sigmoid()

    def slope(self, u: Tensor) -> Tensor:
        """φ′ at the z that gives u."""
        if self.low is None:
            return torch.ones_like(u)
        if self.high is None:
            return u - self.low
        return (u - self.low) * (self.high - u) / (self.high - self.low)

    def inverse(self, u: Tensor) -> Tensor:
        if self.low is None:
            return u
        if self.high is None:
            return (u - self.low).clamp_min(_MARGIN).log()
        return ((u - self.low) / (self.high - self.low)).clamp(_MARGIN, 1 - _MARGIN).logit()


class Variational(Deconvolution):
    """Minimises Σ Φ(|f − H u|²) + weight × Σ Ψ(|∇u|²) by gradient descent (Welk's eqs. 5 to 10).

    With bounds, the descent is in z, where u = φ(z). Welk takes one small time step everywhere.
    Here each pixel takes the longest step that its curvature allows, with momentum, which has the
    same steady states and reaches them in far fewer steps.

    Args:
        weight: The regulariser's weight. By default it follows the noise.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        bounds: In the image's units: `(0, None)` for a positive image, `(a, b)` for an interval.
        data: A data term in place of the regularised L1 norm.
        penalty: A penalty in place of Perona and Malik's.
        implicit: Differentiate the steady state implicitly, and not the steps. That is right only
            once it is reached, so it is the default only if a `tolerance` is given.
    """

    default_iterations = 150
    weight: Setting | None
    noise: Setting | None
    low: Setting | None
    high: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        bounds: tuple[Setting, Setting | None] | None = None,
        data: DataTerm | None = None,
        penalty: Penalty | None = None,
        implicit: bool | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        low, high = bounds or (None, None)
        self.configure(weight=weight, noise=noise)
        self.configure(least=-torch.inf, low=low, high=high)
        numbers = isinstance(self.low, float) and isinstance(self.high, float)
        if bounds and (low is None or (numbers and low >= high)):  # type: ignore[operator]
            raise ValueError(
                f"bounds must be (low, None) or (low, high) with low < high, not {bounds}"
            )
        self.implicit = bool(self.tolerance) if implicit is None else implicit
        self.data = Absolute(0.003) if data is None else data
        self.penalty = PeronaMalik() if penalty is None else penalty

    def _weight(self, problem: Problem) -> Setting:
        if self.weight is not None:
            return self.weight
        # Perona and Malik's penalty is gentler on small gradients than TV is.
        return 1.5 * default_weight(problem, self.data, self.noise)

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        roughness = problem.roughness(image, self.penalty, self._weight(problem), periodic=False)
        return problem.misfit(image, self.data) + roughness

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur, observed, gradient = problem.blur, problem.observed, Gradient()
        weight = self._weight(problem)
        phi = Reparametrisation(
            *(None if b is None else problem.level(b) for b in (self.low, self.high))
        )

        def derivatives(image: Tensor, index: int) -> tuple[Tensor, Tensor]:
            """δE/δu, and the diagonal of a quadratic that lies above E."""
            predicted, edges = blur(image), gradient(image)
            stiffness = problem.masked(self.data.stiffness(predicted, observed))
            diffusivity = self.penalty.diffusivity(squared_length(edges))
            diffusivity = diffusivity * resolve(weight, image, index)[..., None]
            slope = blur.adjoint(stiffness * (predicted - observed)) + gradient.adjoint(
                diffusivity * edges
            )
            curvature = blur.curvature(stiffness) + gradient.curvature_bound(diffusivity[:, :, 0])
            return slope, curvature + epsilon(image) ** 0.5

        def descend(ahead: Tensor, index: int) -> Tensor:
            z = phi.inverse(ahead)
            image = phi.image(z)
            slope, curvature = derivatives(image, index)
            if phi.low is None:
                return image - slope / curvature
            return phi.image(z - (slope / (curvature * phi.slope(image))).clamp(-1, 1))

        def condition(image: Tensor) -> Tensor:
            """δE/δz, scaled so that its Jacobian in u is symmetric."""
            return derivatives(image, -1)[0] * phi.slope(image) / phi.slope(image).detach()

        def hessian(image: Tensor) -> tuple[LinearMap, LinearMap]:
            slope, curvature = derivatives(image, -1)
            if phi.low is not None:
                curvature = curvature + slope.abs() / phi.slope(image)
            return jacobian(condition, image), curvature.reciprocal().mul

        solve = partial(fista, descend, blur.start(observed), problem.loop)
        return implicitly(solve, condition, hessian) if self.implicit else solve()
