"""Richardson-Lucy deconvolution and Welk's robust, regularised form of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..camera.observation import Observation
from ..core.settings import Setting, resolve
from ..operators.differences import Gradient, squared_length
from ..solvers.batch import epsilon, peak, readable
from ..solvers.driver import Report, iterate
from ..solvers.fista import Momentum
from ..terms.data import DataTerm, KullbackLeibler, RobustKullbackLeibler
from ..terms.penalties import Penalty, TotalVariation
from .base import Deconvolution
from .problem import Problem, default_weight

Flow = Callable[[Tensor, int], tuple[Tensor, Tensor]]
"""From the image and the iteration to the regulariser's gradient and half its curvature."""

_LEAST_COVERAGE = 0.01
"""A pixel of the margin that the data hardly see is damped: its update is mostly rounding noise."""


class Multiplicative(Deconvolution):
    """The fixed-point iteration that `RL` and `RRRL` share.

    Products need data that are nowhere negative. An image that dips below zero, as one does once
    its sky is subtracted, is therefore lifted until it just does not. Without a `background` the
    lift is taken for a level of the scene, and comes off the result again. With one it joins the
    background, so the result stays positive. Either way no light is gained, and white moves with
    the image.

    Args:
        accelerate: Extrapolate the iterates, keeping them positive.
        background: Light that was added after the blur, in the image's units: a level or an image.
    """

    needs_positive_kernel = True
    accelerate: bool
    background: Setting | None

    def scale_for(self, observation: Observation) -> Tensor:
        measured = observation.measured
        lift = (-measured.lowest).relu()
        span = self.white_level(measured.highest) + lift
        return torch.where((lift > 0) & (span > 0), span, super().scale_for(observation))

    def fixed_point(
        self, problem: Problem, data: DataTerm, flow: Flow | None = None
    ) -> tuple[Tensor, Report]:
        """Iterate on the data term and, if given, a regulariser."""
        lift = (-problem.measured.lowest).relu()
        background = None if self.background is None else problem.level(self.background)
        if readable(lift) and not lift.any():
            return self._iterate(problem, data, flow, background)
        if background is not None:
            lifted = replace(problem, images=problem.observed + lift)
            return self._iterate(lifted, data, flow, background + lift)
        # A level of the scene passes through the blur, whose gain need not be one.
        gain = problem.blur(torch.ones_like(problem.blur.start(problem.observed)))
        level = lift / peak(gain)
        lifted = replace(
            problem,
            images=problem.observed + level * gain,
            loop=problem.watching(lambda image: image - level),
        )
        image, report = self._iterate(lifted, data, flow, None)
        return image - level, report

    def _iterate(
        self, problem: Problem, data: DataTerm, flow: Flow | None, background: Tensor | None
    ) -> tuple[Tensor, Report]:
        blur, observed = problem.blur, problem.observed.clamp_min(0)
        coverage = blur.adjoint(problem.masked(torch.ones_like(observed)))
        damping = (_LEAST_COVERAGE - coverage).relu()
        coverage = coverage + damping
        share = 1 / coverage
        rest = damping * share

        def update(image: Tensor, index: int) -> Tensor:
            predicted = blur(image) if background is None else blur(image) + background
            pull, push = data.split(predicted, observed)
            numerator = blur.adjoint(problem.masked(pull))
            if push is None and flow is None:
                return torch.addcmul(rest, numerator, share).relu_() * image
            numerator = numerator + damping
            denominator = coverage if push is None else blur.adjoint(problem.masked(push)) + damping
            if flow is not None:
                slope, curvature = flow(image, index)
                # Added above and below, this keeps the fixed point. Its first form is Welk's; the
                # second takes over where his step would overshoot and make flat regions oscillate.
                brake = torch.maximum(slope.relu(), (image * curvature).sub_(denominator))
                numerator, denominator = (numerator - slope).add_(brake), denominator + brake
            return (numerator / denominator.clamp_min(epsilon(image))).relu_() * image

        def step(state: Momentum, index: int) -> Momentum:
            image, ahead = state
            new = update(ahead, index)
            if not self.accelerate:
                return Momentum(new, new)
            # Nesterov's momentum, and most of the extra term of Kim and Fessler's method.
            if flow is None and isinstance(data, KullbackLeibler):
                leap = torch.lerp(image, new, 1 + index / (index + 3)).add_(new - ahead, alpha=0.8)
                return Momentum(new, torch.maximum(leap, new / 2))
            # Weights that change with the image bear less.
            leap = torch.lerp(image, new, 1 + min(index / (index + 3), 0.8))
            return Momentum(new, torch.minimum(torch.maximum(leap, new / 1.5), new * 1.5))

        start = blur.start(observed)
        if flow is not None:
            # Products revive a dark impulse very slowly, so start from an image that has none.
            start = blur.start(blur(start))
        start = start.clamp_min(epsilon(observed))
        state, report = iterate(step, Momentum(start, start), problem.loop)
        return state.x, report


class RL(Multiplicative):
    """Richardson-Lucy deconvolution: u ← u H*(f / H u) / H* 1, starting from f (Welk's eq. 4).

    Only stopping regularises it, so noise grows with `iterations`. Negative data are lifted clear
    of zero, and the result lowered again.
    """

    default_iterations = 30

    def __init__(
        self,
        *,
        accelerate: bool = False,
        background: Setting | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(background=background)
        self.accelerate = accelerate

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        return self.fixed_point(problem, KullbackLeibler())


class RRRL(Multiplicative):
    """Minimises Σ Φ(R) + weight × Σ Ψ(|∇u|²) over u ≥ 0 by the fixed point of Welk's eq. 21.

        u ← u (H*(Φ′ f / H u) + [D]₊) / (H* Φ′ − [D]₋),    D = weight × div(2 Ψ′ ∇u)

    R is the information divergence of H u from f. R and |∇u|² are summed over the channels. With
    `robust=False` this is regularised RL (eq. 16, where the 1 is H* 1), with `weight=0` robust RL,
    and with both plain RL (eq. 4).

    Args:
        weight: The regulariser's weight: Welk's α times √255 for TV. By default it follows the
            noise.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        robust: Φ(R) = 2 √R, or else Φ(R) = R.
        data: A data term in place of the one that `robust` chooses.
        penalty: A penalty in place of the total variation.
    """

    default_iterations = 200
    weight: Setting | None
    noise: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        robust: bool = True,
        accelerate: bool = False,
        background: Setting | None = None,
        data: DataTerm | None = None,
        penalty: Penalty | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(background=background, weight=weight, noise=noise)
        self.accelerate = accelerate
        if data is None:
            data = RobustKullbackLeibler() if robust else KullbackLeibler()
        self.data = data
        self.penalty = TotalVariation(0.01) if penalty is None else penalty

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        if self.weight is None:
            return self.at_weight(problem, default_weight(problem, self.data, self.noise))
        return self.at_weight(problem, self.weight)

    def at_weight(self, problem: Problem, weight: Setting) -> tuple[Tensor, Report]:
        gradient = Gradient()

        def flow(image: Tensor, index: int) -> tuple[Tensor, Tensor]:
            edges = gradient(image)
            diffusivity = self.penalty.diffusivity(squared_length(edges))
            diffusivity = diffusivity * resolve(weight, image, index)[..., None]
            return gradient.adjoint(edges * diffusivity), diffusivity[:, :, 0] * (2 * self.ndim)

        unregularised = isinstance(weight, float) and weight == 0
        return self.fixed_point(problem, self.data, None if unregularised else flow)
