"""The ways to solve the problem of maximum entropy on the mean."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.kernels import mass
from ..operators.blur import Blur
from ..operators.fourier import filtered
from ..operators.general import General
from ..operators.space_variant import FieldBlur
from ..solvers.batch import mean, peak, readable
from ..solvers.cg import LinearMap
from ..solvers.driver import Loop, Report, iterate
from ..solvers.fista import fista
from ..solvers.lbfgs import lbfgs
from ..solvers.newton import newton
from ..terms.priors import Prior
from ..terms.sampled import Particles, Sampled
from .dual import MEMDual

_LEAKAGE = 3e-3
"""A frame fills in the zeros of a kernel's spectrum, so the preconditioner does too."""


class _Bundle(NamedTuple):
    """The state of the bundle method, whose samples are `points` with logarithmic `masses`."""

    image: Tensor
    dual: Tensor
    gap: Tensor
    points: Tensor
    masses: Tensor


class Entropy(MEMDual):
    """min over ρ of KL(ρ, prior) + (α / 2) ‖b − C E_ρ[X]‖² (Rioux et al.'s eq. 9), by its dual."""

    blur: Blur | FieldBlur | General
    fidelity: Tensor

    def __init__(
        self,
        observed: Tensor,
        blur: Blur | FieldBlur | General,
        prior: str | Prior,
        fidelity: Tensor,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(observed, blur, prior, mask=mask)
        # Unchecked: a measured one may be spoilt, which must stop that image alone.
        self.fidelity = fidelity

    def closed_gradient(self, dual: Tensor) -> Tensor:
        """The gradient from the prior's mean. Newton's method takes this, since it is quicker."""
        return self._trusted(self.blur(self.image(dual)) - self.observed) + dual / self.fidelity

    def hessian(self, dual: Tensor) -> tuple[LinearMap, LinearMap]:
        """I / α + C diag(variance) Cᵀ, and the inverse that it has if the variance is uniform."""
        covariance, typical = self.prior.curvature(self._tilt(dual))
        blur, softness = self.blur, 1 / self.fidelity
        power = blur.cross.power if isinstance(blur, General) else blur.power()
        inverse = 1 / (softness + typical * (power + _LEAKAGE))

        def matrix(v: Tensor) -> Tensor:
            return torch.addcmul(self._trusted(blur(covariance(self._tilt(v)))), softness, v)

        def preconditioner(v: Tensor) -> Tensor:
            if isinstance(blur, General):
                return blur.cross.filtered(v, inverse)
            return blur.frame.crop(filtered(blur.frame.embed(v), inverse, blur.frame.grid))

        return matrix, preconditioner

    def gap(self, gradient: Tensor) -> Tensor:
        """The duality gap for each pixel: the primal less the dual is exactly α ‖gradient‖² / 2."""
        return self.fidelity / 2 * mean(gradient.square())

    def by_newton(self, loop: Loop, start: Tensor | None = None) -> tuple[Tensor, Report]:
        start = torch.zeros_like(self.observed) if start is None else start
        return newton(self.closed_gradient, self.hessian, start, loop, self.gap)

    def by_lbfgs(self, loop: Loop) -> tuple[Tensor, Report]:
        # Autograd cannot run backwards on a GPU that is only traced.
        gradient = self.gradient if readable(self.observed) else self.closed_gradient
        return lbfgs(gradient, torch.zeros_like(self.observed), loop, self.gap)

    def by_fista(self, loop: Loop) -> tuple[Tensor, Report]:
        """The image, by the image-level form (eq. 26). The Lipschitz constant is α σ_max(C)²."""
        if isinstance(self.blur, General):
            length = 1 / self.blur.bound
        else:
            columns = self.blur.adjoint(torch.ones_like(self.observed)).abs()
            length = 1 / (peak(columns).clamp_min(1) * peak(mass(self.blur.kernel.abs())) ** 2)

        def descend(x: Tensor, _: int) -> Tensor:
            slope = self._tilt(self._trusted(self.blur(x) - self.observed))
            return self.prior.prox(x - length * slope, length / self.fidelity)

        return fista(descend, self.blur.start(self.observed), loop)

    def by_sampling(self, source: Sampled, loop: Loop) -> tuple[Tensor, Report]:
        """The image, by a stochastic bundle method on the dual.

        Each round adds fresh samples to those kept and takes Newton steps on their empirical MGF.
        The lightest are then merged into one, which keeps that MGF and its gradient where λ now is.
        """
        batch, inner = self.observed.shape[0], Loop(10, 1e-4)

        def fresh(index: int) -> tuple[Tensor, Tensor]:
            samples = source.draw(index, self.observed)
            if isinstance(self.blur, General) and samples.shape[1:] == self.blur.like.shape[1:]:
                points = samples.flatten(1).expand(batch, -1, -1)
                return points, points.new_zeros(points.shape[:2])
            if isinstance(self.blur, General) or samples.shape[1:] != self.observed.shape[1:]:
                raise ValueError(
                    f"the prior's samples have shape {tuple(samples.shape)}, but the images "
                    f"{tuple(self.observed.shape)}"
                )
            points = self.blur.start(samples).flatten(1).expand(batch, -1, -1)
            return points, points.new_zeros(points.shape[:2])

        def step(state: _Bundle, index: int) -> _Bundle:
            points, masses = fresh(index + 1)
            pool = Particles(
                torch.cat([state.points, points], 1), torch.cat([state.masses, masses], 1)
            )
            problem = self.view()
            problem.prior = pool
            dual, report = problem.by_newton(inner, state.dual)
            kept = pool.thinned(self._tilt(dual), state.points.shape[1])
            return _Bundle(problem.image(dual), dual, report.residual, kept.points, kept.masses)

        dual = torch.zeros_like(self.observed)
        start = _Bundle(self._tilt(dual), dual, dual.new_zeros(batch), *fresh(0))
        state, report = iterate(step, start, replace(loop, tolerance=0.0), lambda _, new: new.gap)
        return state.image, report
