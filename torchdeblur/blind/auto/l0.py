"""Alternation under the L0 prior, by half-quadratic splitting: the fast route to a kernel."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY, busyness
from ...core.cache import piece
from ...operators.fourier import (
    around_origin,
    fft,
    ifft,
    laplacian_spectrum,
    power,
    transfer_function,
)
from ...solvers.batch import dot, ratio, readable, total
from ...solvers.driver import mapped
from ..kernel_step import KernelFit, gram_spectrum, lag_grid
from ..pyramid import Level
from .groups import rows_of
from .light import Light
from .taps import Doubt, pruned, shrinkage
from .tuning import TUNING
from .window import within_reach

T = TypeVar("T")


class Curvature(NamedTuple):
    """The `balance` of the frequencies, and the kernel step's `spectrum` for edges of unit size."""

    balance: Tensor
    spectrum: Tensor


class Alternation(NamedTuple):
    """The `kernel`, and the blurred image `filled` in by its own prediction where it is unknown.

    The `curvature` changes slowly, and so serves several steps of a coarse level.
    """

    kernel: Tensor
    filled: Tensor
    curvature: Curvature | tuple[()] = ()


class Pace(NamedTuple):
    """The `number` of an alternation among the level's `steps`. `refining` uses weaker priors."""

    number: int
    steps: int
    refining: bool = False


class _Reading(NamedTuple):
    """What the edges say: the `descent` of the taps, its standard `error`, and their own `size`."""

    descent: Tensor
    error: Tensor
    size: Tensor
    state: Alternation


class L0Solver:
    """One level of ‖k ∗ u − f‖² + weight × ‖∇u‖₀: Perrone and Favaro's energy as ε → 0 (eq. 14).

    Weights and thresholds are multiples of the level's `contrast`, its typical squared gradient, so
    a dim picture is treated as a bright one. Within a picture, `busy` parts get higher thresholds
    and lower weights, so that a few lights do not outvote the rest.

    No one setting suits every scene, so each start has a `strictness` of 0 or 1. At 0 faint edges
    count, as texture needs. At 1 only strong ones do and the kernel is held sparse.
    """

    def __init__(
        self, light: Light, start: Tensor, strictness: Tensor, depth: int, stages: int | None = None
    ) -> None:
        self.level = level = Level(light.image, light.mask, start.shape[2:], depth)
        self.observed, self.trust = level.observed, level.trust
        self.floor, self.ceiling = light.floor, light.ceiling
        self.strictness, self.coarse = strictness.expand(len(start), 1, 1, 1), depth > 0
        self.allowed = within_reach(start.detach())
        self.saturated = level.frame.embed((light.saturated > TUNING.saturated_share).to(start))
        self.clipping = not readable(start) or bool(self.saturated.any())

        inside = level.gradient_trust.amin(1, keepdim=True)
        gradient = level.observed_gradient * inside
        busy = busyness(level.frame.crop(gradient), TUNING.neighbourhood * max(level.size))
        self.busy = level.frame.fill(busy**TUNING.levelling)
        lengths = (gradient.square().sum(1, keepdim=True) / self.busy + TINY).sqrt()
        typical = TUNING.mean_to_typical * ratio(total(lengths * inside), total(inside)).square()
        self.variance = light.noise.square()
        self.contrast = typical + TUNING.least_contrast + TUNING.noise_contrast * self.variance

        # Edges beyond the frame are guesses, and those just inside it leave streaks in the kernel.
        rim = min(int(TUNING.rim * max(level.size)), min(level.frame.shape) // TUNING.rims_a_side)
        self.edge_trust = _inset(level, rim)
        self.weights = _inset(level, 2 * rim) / self.busy.square()
        self.area = total(self.weights) / 2
        self.edge_area = total(self.edge_trust)
        self.roughness = self.area * laplacian_spectrum(lag_grid(level.size), start)
        self.lag_taper = _lag_taper(level)

        way = torch.linspace(0, 1, stages or TUNING.stages, dtype=start.dtype, device=start.device)
        fall = TUNING.last_threshold[self.coarse] / TUNING.first_threshold
        self.thresholds = (TUNING.first_threshold * fall**way).view(-1, 1, 1, 1, 1)
        stricter = TUNING.contrast_growth ** min(depth, TUNING.strict_levels) - 1
        self.usual = self.contrast + self.strictness * (TUNING.least_contrast * stricter)
        self.refined = TUNING.refined_contrast * self.usual + TUNING.refined_noise * self.variance
        # The first threshold meets the blurred image itself, and so always finds the same.
        first = self._edges(self.observed, self.thresholds[0] * self.usual * self.busy)
        self.first_pull = fft(_gathered(*first), level.grid)

    def rows(self, rows: slice | Tensor) -> "L0Solver":
        """That of some starts. Its `level` serves for the geometry alone."""
        own = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.ndim == 4:
                setattr(own, name, value[rows])
        return own

    def step(self, state: Alternation, pace: Pace) -> Alternation:
        fit, doubt, state = self.equations(state, pace)
        cost = shrinkage(doubt, state.kernel, self.allowed, self.strictness, self.level.depth)
        taps = fit.plus(0.0, -cost).solve(state.kernel, TUNING.kernel_steps)
        return state._replace(kernel=pruned(taps, state.kernel, pace.refining))

    def equations(self, state: Alternation, pace: Pace) -> tuple[KernelFit, Doubt, Alternation]:
        """The image step, and the least squares that its edges give for the kernel.

        They have a ridge, and smoothing that follows the noise. The state keeps its kernel.
        """
        if not self.coarse or pace.number % TUNING.curvature_steps == 0:
            state = state._replace(curvature=())
        descent, error, size, state = self._in_parts(partial(L0Solver._read, pace=pace), state)
        spectrum = cast(Curvature, state.curvature).spectrum * size
        fit = KernelFit(spectrum, lag_grid(self.level.size), descent, size.new_zeros(()))
        smoothing = TUNING.smoothing[not pace.refining] * (self.variance + TUNING.least_noise**2)
        energy = fit.energy
        fit = replace(
            fit,
            spectrum=spectrum.addcmul(smoothing, self.roughness),
            target=descent + fit.gram(state.kernel),
            diagonal=TUNING.ridge[self.coarse] * energy,
        )
        return fit, Doubt(-descent, energy, error), state

    def misfit(self, state: Alternation) -> Tensor:
        """What the edges leave unexplained, at settings that are the same for every start."""
        return self._in_parts(L0Solver._misfit, state)

    def _in_parts(self, work: Callable[["L0Solver", Alternation], T], state: Alternation) -> T:
        count = piece(state.filled, len(state.filled), state.filled[0].numel())
        if count == len(state.filled):
            return work(self, state)
        parts = (slice(first, first + count) for first in range(0, len(state.filled), count))
        results = (work(self.rows(rows), rows_of(state, rows)) for rows in parts)
        return mapped(lambda *pieces: torch.cat(pieces), *results)

    def _misfit(self, state: Alternation) -> Tensor:
        otf = transfer_function(state.kernel, self.level.grid)
        edges, filled = self.image_step(
            otf, state.filled, TUNING.weight * self.contrast, self.contrast
        )
        residual = self._residual(fft(edges, self.level.grid), filled, otf)
        return ratio(total(self.weights * residual.square()), self.area)

    def _read(self, state: Alternation, pace: Pace) -> _Reading:
        level, depth = self.level, min(self.level.depth, TUNING.strict_levels)
        remaining = (depth + 1 - (pace.number + 1) / pace.steps) / (TUNING.strict_levels + 1)
        contrast = self.refined if pace.refining else self.usual
        weight = (TUNING.noise_weight * self.variance).addcmul(
            (1 + self.strictness) ** remaining, contrast, value=TUNING.weight
        )
        otf = transfer_function(state.kernel, level.grid)
        edges, filled = self.image_step(otf, state.filled, weight, contrast)

        edges = edges * self.edge_trust
        latent, weighted = fft(edges, level.grid), edges / self.busy
        size, residual = dot(weighted, weighted), self._residual(latent, filled, otf)
        curvature = state.curvature or self._curvature(weighted, size)
        # The exact gradient, with a curvature that is exact where the weights are smooth.
        pull = residual * self.weights
        cross = _both(fft(pull, level.grid).mul_(latent.conj())).mul_(curvature.balance)
        descent = around_origin(ifft(cross, level.grid, spent=True), level.size)
        error = (ratio(dot(pull, residual), self.edge_area * size) + TINY**2).sqrt()
        return _Reading(descent, error, size, Alternation(state.kernel, filled, curvature))

    def image_step(
        self, otf: Tensor, filled: Tensor, weight: Tensor, contrast: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sharp image's edges, and the blurred image with its unknown parts predicted anew.

        A threshold on the gradients alternates with one Fourier solve, and falls each time.
        """
        grid, thresholds = self.level.grid, self.thresholds * contrast
        target, pull = fft(filled, grid).mul_(otf.conj()), self.first_pull
        # The reciprocal of each stage's coupling.
        slacks, limits = thresholds[:-1] / weight, (thresholds[1:] * self.busy).detach()
        inverses = torch.addcmul(self.level.laplacian, slacks, power(otf)).reciprocal_()
        for stage, (slack, inverse, limit) in enumerate(zip(slacks, inverses, limits, strict=True)):
            spectrum = torch.addcmul(pull, target, slack).mul_(inverse)
            edges = self._edges(ifft(spectrum, grid), limit)
            if stage + 1 < len(slacks):
                pull = fft(_gathered(*edges), grid)
        predicted = ifft(spectrum * otf, grid, spent=True)
        filled = torch.lerp(predicted, self.observed, self.trust)
        if self.clipping:
            # Where the sensor saturated, any brighter prediction is right.
            filled = torch.addcmul(filled, self.saturated, (predicted - filled).relu())
        return torch.cat(edges, 1), filled

    def _edges(self, image: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        down, across = _differences(image.maximum(self.floor).clamp_max_(self.ceiling))
        with torch.no_grad():
            strong = (down * down).addcmul_(across, across).gt_(limit)
        return down.mul_(strong), across.mul_(strong)

    def _residual(self, latent: Tensor, filled: Tensor, otf: Tensor) -> Tensor:
        predicted = ifft(latent * otf, self.level.grid, spent=True)
        return torch.cat(_differences(filled), 1).sub_(predicted)

    def _curvature(self, weighted: Tensor, size: Tensor) -> Curvature:
        auto = _both(power(fft(weighted, self.level.grid)))
        balance = self._balance(auto)
        spectrum = gram_spectrum(auto * balance, self.level.grid, self.level.size)
        return Curvature(balance, ratio(spectrum, size))

    def _balance(self, auto: Tensor) -> Tensor:
        """Less weight for the frequencies that the scene is richest in, as those of long lines."""
        if self.level.depth >= TUNING.balanced_levels:
            return auto.new_full((len(auto), 1, 1, 1), 1 / (1 + TUNING.balance))
        lags = ifft(auto, self.level.grid) * self.lag_taper
        richness = ratio(fft(lags, self.level.grid).real.relu(), lags[..., :1, :1])
        return (richness + TUNING.balance).reciprocal()


def _differences(image: Tensor) -> tuple[Tensor, Tensor]:
    """The periodic `Gradient` as two planes, which on images this small takes half the time."""
    return image.roll(-1, 2).sub_(image), image.roll(-1, 3).sub_(image)


def _gathered(down: Tensor, across: Tensor) -> Tensor:
    """Their adjoint."""
    return down.roll(1, 2).sub_(down).add_(across.roll(1, 3)).sub_(across)


def _both(pair: Tensor) -> Tensor:
    """The sum over the two directions, which is several times quicker than a reduction."""
    return pair[:, :1] + pair[:, 1:]


def _lag_taper(level: Level) -> Tensor:
    """On the grid, a triangle that falls from the origin to zero at a window's distance."""
    lags = (torch.arange(n, device=level.image.device).to(level.image) for n in level.grid)
    rows, columns = (
        (1 - lag.minimum(len(lag) - lag) / n).relu()
        for lag, n in zip(lags, level.size, strict=True)
    )
    return rows[:, None] * columns


def _inset(level: Level, rim: int) -> Tensor:
    inner = F.pad(torch.ones_like(level.image[:1]), (-rim,) * 4)
    return level.gradient_trust * level.frame.embed(F.pad(inner, (rim,) * 4))
