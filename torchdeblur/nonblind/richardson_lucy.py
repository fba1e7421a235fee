"""Richardson-Lucy deconvolution and Welk's robust, regularised form of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..camera.observation import Observation
from ..core.settings import Setting, resolve
from ..operators import blocks
from ..operators.blur import Blur
from ..operators.differences import Gradient, squared_length
from ..operators.general import General
from ..solvers.batch import epsilon, mean, median, peak, readable, total
from ..solvers.driver import Report, Step, iterate
from ..solvers.fista import Momentum
from ..terms.data import DataTerm, KullbackLeibler, RobustKullbackLeibler
from ..terms.penalties import Penalty, TotalVariation
from .base import Deconvolution
from .problem import Problem, default_weight
from .risk import until_risk_rises
from .rl_blocks import Update, in_blocks
from .unmatched import unmatched

Flow = Callable[[Tensor, int], tuple[Tensor, Tensor]]
"""From the image and the iteration to the regulariser's gradient and half its curvature."""

_LEAST_COVERAGE = 0.01
"""A pixel of the margin that the data hardly see is damped: its update is mostly rounding noise."""
_CUSHION = 4
"""Deviations of the noise that are left of a background, so that the data stay above zero."""


class _Way(NamedTuple):
    """From an image to the data and back, and the `share` and the `rest` of a plain step."""

    predict: Callable[[Tensor], Tensor]
    gather: Callable[[Tensor], Tensor]
    observed: Tensor
    rest: Tensor
    share: Tensor


class Multiplicative(Deconvolution):
    """The fixed-point iteration that `RL` and `RRRL` share.

    Products need data that are nowhere negative. An image that dips below zero, as one does once
    its sky is subtracted, is therefore lifted until it just does not. Without a `background` the
    lift is taken for a level of the scene, and comes off the result again. A background is
    subtracted but for a few deviations of the noise, and the result stays positive. Either way no
    light is gained, and white moves with the image.

    Args:
        accelerate: Extrapolate the iterates, keeping them positive.
        background: Light that was added after the blur, in the image's units: a level or an image.
    """

    needs_positive_kernel = True
    accelerate: bool
    background: Setting | None
    noise: Setting | None
    stop_at_noise = unmatched = False

    def scale_for(self, observation: Observation) -> Tensor:
        measured = observation.measured
        lift = (-measured.lowest).relu()
        span = self.white_level(measured.highest) + lift
        return torch.where((lift > 0) & (span > 0), span, super().scale_for(observation))

    def _divergence(self, problem: Problem, image: Tensor, data: DataTerm) -> Tensor:
        """Of the lifted data from their prediction."""
        lift, predicted = (-problem.measured.lowest).relu(), problem.blur(image)
        if self.background is not None:
            predicted = predicted + problem.level(self.background)
        return total(problem.masked(data(predicted + lift, problem.observed + lift))).flatten()

    def fixed_point(
        self, problem: Problem, data: DataTerm, flow: Flow | None = None
    ) -> tuple[Tensor, Report]:
        """Iterate on the data term and, if given, a regulariser."""
        lift = (-problem.measured.lowest).relu()
        background = None if self.background is None else problem.level(self.background)
        if background is not None:
            # A step moves light by its share of the prediction, which a high level would dilute.
            kept = (background + lift).minimum(_CUSHION * problem.noise(self.noise))
            return self._iterate(_lowered(problem, background - kept), data, flow, kept)
        if readable(lift) and not lift.any():
            return self._iterate(problem, data, flow, None)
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
        damping = (_LEAST_COVERAGE - coverage).relu_()
        coverage = coverage.clamp_min(_LEAST_COVERAGE)
        share = coverage.reciprocal()
        rest = damping * share

        def predict(image: Tensor) -> Tensor:
            predicted = blur(image) if background is None else blur(image) + background
            # Negative entries can cancel a prediction, and the quotient would have no bound.
            return predicted.maximum(observed / 10) if isinstance(blur, General) else predicted

        def gather(values: Tensor) -> Tensor:
            return blur.adjoint(problem.masked(values))

        def update(way: _Way, image: Tensor, index: int) -> Tensor:
            pull, push = data.split(way.predict(image), way.observed)
            numerator = way.gather(pull)
            if push is None and flow is None:
                return torch.addcmul(way.rest, numerator, way.share).clamp_min_(0).mul_(image)
            numerator = numerator + damping
            denominator = coverage if push is None else way.gather(push) + damping
            if isinstance(blur, General):
                # An operator's negative entries can cancel the denominator.
                denominator = denominator.maximum(numerator / 4)
            if flow is not None:
                slope, curvature = flow(image, index)
                # Added above and below, this keeps the fixed point. Its first form is Welk's; the
                # second takes over where his step would overshoot and make flat regions oscillate.
                brake = torch.maximum(slope.relu(), (image * curvature).sub_(denominator))
                numerator, denominator = (numerator - slope).add_(brake), denominator + brake
            return (numerator / denominator.clamp_min(epsilon(image))).relu_() * image

        def step(update: Update, state: Momentum, index: int) -> Momentum:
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

        plain = type(data) is KullbackLeibler and flow is None and background is None
        plain = plain and not self.unmatched
        bare = None
        if plain and type(blur) is Blur and blur.input_shape == blur.frame.grid:
            bare = blur

        def way_to(observed: Tensor) -> _Way:
            if bare is None:
                return _Way(predict, gather, observed, rest, share)
            # Where nothing was seen, plain RL takes data of zero. So it needs no frame or mask.
            embedded = bare.frame.embed(problem.masked(observed))
            return _Way(bare.convolve, bare.correlate, embedded, rest, share)

        sharper = unmatched(problem, predict, coverage) if self.unmatched else None

        def stepping(observed: Tensor) -> Step[Momentum]:
            return partial(
                step, sharper(observed) if sharper else partial(update, way_to(observed))
            )

        start = blur.start(observed)
        if flow is not None:
            # Products revive a dark impulse very slowly, so start from an image that has none.
            start = blur.start(blur(start))
        start = start.clamp_min(epsilon(observed))
        if self.stop_at_noise:
            variance = _variance(problem, self.noise)(predict(start))
            return until_risk_rises(
                problem, lambda f: stepping(f.clamp_min(0)), start, predict, variance
            )
        if bare and blocks.pay(bare.kernel, bare.frame, start, rest, share, passes=2):
            planes = way_to(observed).observed, rest, share
            return in_blocks(problem, blocks.Blocks(bare.kernel, bare.frame), step, start, planes)
        state, report = iterate(stepping(observed), Momentum(start, start), problem.loop)
        return state.x, report


def _lowered(problem: Problem, level: Tensor) -> Problem:
    """With a level, or an image, subtracted from the data."""
    measured, typical = problem.measured, mean(level.expand_as(problem.observed))
    measured = measured._replace(sample=measured.sample - typical, lowest=measured.lowest - typical)
    return replace(problem, images=problem.observed - level, measured=measured)


def _variance(problem: Problem, given: Setting | None) -> Callable[[Tensor], Tensor]:
    """From lifted values to their noise's variance, which grows as photons' above the median."""
    noise, sample = problem.noise(given), problem.measured.sample
    sample = sample + (-problem.measured.lowest).relu()
    # A frame may be black outside its object.
    typical = median(sample.detach(), sample > 0).maximum(3 * noise.detach())
    typical = typical.where(typical > 0, torch.inf)
    return lambda values: noise.square() * (values / typical).clamp_min(1) + epsilon(values) ** 2


class _Damped(KullbackLeibler):
    """White's (1994) likelihood, which is flat where the squared residual is under `limit`."""

    order = 10

    def __init__(self, limit: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.limit = limit

    def split(self, predicted: Tensor, observed: Tensor) -> tuple[Tensor, None]:
        share = ((predicted - observed).square() / self.limit(predicted)).clamp_max(1)
        trust = share ** (self.order - 1) * (self.order - (self.order - 1) * share)
        return 1 + trust * (super().split(predicted, observed)[0] - 1), None


class RL(Multiplicative):
    """Richardson-Lucy deconvolution: u ← u H*(f / H u) / H* 1, starting from f (Welk's eq. 4).

    Only stopping regularises it, so noise grows with `iterations`. Negative data are lifted clear
    of zero, and the result lowered again.

    Args:
        unmatched: Trace the ratio back through a sharpened PSF (Guo et al. 2020). With
            `accelerate`, about five steps then do the work of fifty.
        damping: Pixels that are fitted to within this many deviations of the noise pull no further
            (White 1994). From 1 to 3 keeps the ground calm while stars go on sharpening.
        stop_at_noise: Stop each image when a step fits more noise than scene. A step then costs
            about four times as much, and `iterations` is the most, so raise it.
        noise: For those two, the noise's standard deviation at the median brightness, in the
            image's units. Measured if not given.
    """

    default_iterations = 30
    damping: Setting | None

    def __init__(
        self,
        *,
        accelerate: bool = False,
        background: Setting | None = None,
        damping: Setting | None = None,
        stop_at_noise: bool = False,
        unmatched: bool = False,
        noise: Setting | None = None,
        target: float | Sequence[float] | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        shared = iterations, tolerance, data_range, boundary, ndim, checkpoint, memory
        super().__init__(*shared, target)
        self.configure(background=background, damping=damping, noise=noise)
        self.accelerate, self.stop_at_noise = accelerate, stop_at_noise
        if unmatched and damping is not None:
            raise ValueError("damping needs the matched back projector")
        self.unmatched = unmatched

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        return self._divergence(problem, image, KullbackLeibler())

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        if self.damping is None:
            return self.fixed_point(problem, KullbackLeibler())
        variance = _variance(problem, self.noise)
        limit = resolve(self.damping, problem.observed).square() + epsilon(problem.observed)
        return self.fixed_point(problem, _Damped(lambda predicted: limit * variance(predicted)))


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
        target: float | Sequence[float] | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        shared = iterations, tolerance, data_range, boundary, ndim, checkpoint, memory
        super().__init__(*shared, target)
        self.configure(background=background, weight=weight, noise=noise)
        self.accelerate = accelerate
        if data is None:
            data = RobustKullbackLeibler() if robust else KullbackLeibler()
        self.data = data
        self.penalty = TotalVariation(0.01) if penalty is None else penalty

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        return self.at_weight(problem, self._weight(problem))

    def _weight(self, problem: Problem) -> Setting:
        return (
            default_weight(problem, self.data, self.noise) if self.weight is None else self.weight
        )

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        roughness = problem.roughness(image, self.penalty, self._weight(problem), periodic=False)
        return self._divergence(problem, image, self.data) + roughness

    def at_weight(self, problem: Problem, weight: Setting) -> tuple[Tensor, Report]:
        gradient = Gradient()

        def flow(image: Tensor, index: int) -> tuple[Tensor, Tensor]:
            edges = gradient(image)
            diffusivity = self.penalty.diffusivity(squared_length(edges))
            diffusivity = diffusivity * resolve(weight, image, index)[..., None]
            return gradient.adjoint(edges * diffusivity), diffusivity[:, :, 0] * (2 * self.ndim)

        unregularised = isinstance(weight, float) and weight == 0
        return self.fixed_point(problem, self.data, None if unregularised else flow)
