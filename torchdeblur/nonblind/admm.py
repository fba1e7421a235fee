"""ADMM with one division in the Fourier domain a step.

It minimises Σᵢ gᵢ(Aᵢ x), where A₀ is the blur and g₀ the data term. Each Aᵢ x gets a copy zᵢ with a
scaled multiplier uᵢ, and only their sum vᵢ = zᵢ + uᵢ is stored, as Douglas and Rachford do:

    zᵢ = prox of gᵢ / ρᵢ at vᵢ                     pixel by pixel
    x  = argmin Σᵢ ρᵢ ‖Aᵢ x − (2 zᵢ − vᵢ)‖²        one division in the Fourier domain
    vᵢ ← vᵢ + relaxation × (Aᵢ x − zᵢ)

where 2 zᵢ − vᵢ = zᵢ − uᵢ is the reflection of vᵢ in zᵢ. The frame and the mask belong to the data
term's prox, which leaves unobserved pixels free (Almeida and Figueiredo's unknown boundaries).

No transform diagonalises a blur H that varies across the frame. Its x-step is linearised: a
convolution E ≥ HᵀH takes the place of HᵀH, and (E − HᵀH) x is added to the right-hand side, with
the last x. The minimum stays the same. Under any other operator the x-step is a few steps of
conjugate gradients from the last x, or one division if the operator is circulant.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.settings import Setting, resolve, varies
from ..operators.blur import Blur
from ..operators.differences import Gradient
from ..operators.fourier import as_complex, fft, ifft, laplacian_spectrum
from ..operators.frame import Frame, window
from ..operators.general import General
from ..solvers.batch import epsilon
from ..solvers.driver import Report, iterate
from ..terms.data import DataTerm
from .problem import Problem

Prox = Callable[[Tensor, Tensor, int], Tensor]
"""From a value, the last iterate x and the iteration's number to the value's prox."""


@dataclass(frozen=True)
class Split:
    """A term g(A x) beside the data term.

    Args:
        apply: A, a periodic convolution.
        adjoint: Aᵀ.
        spectrum: The eigenvalues of AᵀA.
        coupling: The ADMM penalty ρ at a given iteration.
        prox: The prox of g / ρ.
    """

    apply: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    spectrum: Tensor | float
    coupling: Callable[[int], Tensor]
    prox: Prox


class _State(NamedTuple):
    x: Tensor
    predicted: Tensor
    """A₀ x."""
    data: Tensor
    """v₀."""
    splits: tuple[Tensor, ...]
    """The other vᵢ."""


class _Filters(NamedTuple):
    """What a step needs of the couplings, with S = |OTF|² + Σᵢ (ρᵢ / ρ₀) AᵢᵀAᵢ."""

    data_step: Tensor
    """The mask over ρ₀."""
    from_data: Tensor
    """The OTF's conjugate over S, or if there is none, |OTF|² over S."""
    first_share: Tensor
    """ρ₁ / ρ₀."""
    from_splits: Tensor
    """ρ₁ / ρ₀ over S."""
    shares: list[Tensor]
    """ρᵢ / ρ₁."""


def image_split(coupling: Callable[[int], Tensor], prox: Prox) -> Split:
    """A term on the image itself."""
    return Split(lambda x: x, lambda x: x, 1.0, coupling, prox)


def gradient_split(problem: Problem, shrink: Prox, coupling: Callable[[int], Tensor]) -> Split:
    """A term on the image's gradient, whose prox is `shrink`."""
    blur, inside = problem.blur, None
    is_general = isinstance(blur, General)
    gradient = Gradient(periodic=blur.is_circulant or not is_general)
    if not is_general and (frame := problem.convolution.frame).extended:
        ones = frame.embed(problem.observed.new_ones(1, 1, *frame.shape))
        inside = ones[:, :, None] * (1 + gradient(ones))

    def prox(value: Tensor, image: Tensor, index: int) -> Tensor:
        if inside is None:
            return shrink(value, image, index)
        return torch.lerp(value, shrink(value * inside, image, index), inside)

    grid = blur.normal.grid if isinstance(blur, General) else blur.frame.grid
    least, spectrum = epsilon(problem.observed), laplacian_spectrum(grid, problem.observed)
    return Split(gradient.forward, gradient.adjoint, spectrum, lambda n: coupling(n) + least, prox)


def admm(
    problem: Problem,
    data: DataTerm,
    splits: list[Split],
    *,
    start: Tensor | None = None,
    coupling: Setting | None = None,
    relaxation: float = 1.8,
    varying: bool = False,
) -> tuple[Tensor, Report]:
    """Minimise the data term plus `splits`. `varying` says that their couplings change.

    `coupling` is the data term's, if not its own.
    """
    blur, coupling = problem.blur, data.coupling if coupling is None else coupling
    if isinstance(blur, General):
        return _by_gradients(problem, blur, data, splits, start, coupling, relaxation)
    frame, grid, response = blur.frame, blur.frame.grid, blur.power()
    otf = blur.spectrum() if isinstance(blur, Blur) else None
    conjugate = blur.spectrum(True) if isinstance(blur, Blur) else response
    observed = frame.fill(problem.observed)
    trust = problem.masked(problem.observed.new_ones(1, 1, *frame.shape))
    trust = frame.embed(trust)
    if frame.extended:
        splits = [
            *splits,
            _boundary_split(frame, problem.observed.new_full((), data.coupling / 10)),
        ]

    def filters(index: int) -> _Filters:
        unit = resolve(coupling, observed, index)
        shares = [split.coupling(index) / unit for split in splits]
        system = response + sum(s * t.spectrum for s, t in zip(shares, splits, strict=True))
        # Complex already, so that no step pays for the conversion.
        inverse = 1 / system
        return _Filters(
            trust / unit,
            as_complex(response * inverse) if otf is None else conjugate * as_complex(inverse),
            shares[0],
            as_complex(shares[0] * inverse),
            [share / shares[0] for share in shares],
        )

    fixed = filters(0)

    def step(state: _State, index: int) -> _State:
        now = filters(index) if varying or varies(coupling) else fixed

        # zᵢ = prox(vᵢ)
        fitted = data.prox(state.data, observed, now.data_step)
        copies = [
            split.prox(v, state.x, index) for split, v in zip(splits, state.splits, strict=True)
        ]

        # x = S⁻¹ Σᵢ (ρᵢ / ρ₀) Aᵢᵀ (2 zᵢ − vᵢ)
        pull, *others = (
            split.adjoint(_reflected(v, z))
            for split, v, z in zip(splits, state.splits, copies, strict=True)
        )
        for share, other in zip(now.shares[1:], others, strict=True):
            pull = torch.addcmul(pull, share, other)
        target = _reflected(state.data, fitted)
        if otf is None:
            pull = pull + blur.correlate(target - state.predicted) / now.first_share
            target = state.x
        spectrum = fft(target, grid).mul_(now.from_data).add_(fft(pull, grid).mul_(now.from_splits))
        x = ifft(spectrum, grid)
        predicted = blur.convolve(x) if otf is None else ifft(spectrum * otf, grid)

        # vᵢ ← vᵢ + relaxation × (Aᵢ x − zᵢ)
        moves = zip(splits, state.splits, copies, strict=True)
        return _State(
            x,
            predicted,
            state.data.add(predicted - fitted, alpha=relaxation),
            tuple(v.add(split.apply(x) - z, alpha=relaxation) for split, v, z in moves),
        )

    def view(x: Tensor) -> Tensor:
        return window(x, blur.input_shape) if blur.unknown else frame.crop(x)

    if start is None:
        start = observed
        predicted = blur.convolve(start) if otf is None else observed
        fitted = frame.embed(problem.observed) if otf is None else observed
    else:
        start = start if blur.unknown else frame.fill(start)
        predicted = fitted = blur.convolve(start)
    first = _State(start, predicted, fitted, tuple(split.apply(start) for split in splits))
    state, report = iterate(step, first, problem.watching(view))
    return view(state.x), report


def _by_gradients(
    problem: Problem,
    blur: General,
    data: DataTerm,
    splits: list[Split],
    start: Tensor | None,
    coupling: Setting,
    relaxation: float,
) -> tuple[Tensor, Report]:
    observed = problem.observed
    trust = problem.masked(torch.ones_like(observed))

    def step(state: _State, index: int) -> _State:
        unit = resolve(coupling, observed, index)
        terms = [(split, split.coupling(index) / unit) for split in splits]
        fitted = data.prox(state.data, observed, trust / unit)
        copies = [s.prox(v, state.x, index) for s, v in zip(splits, state.splits, strict=True)]
        target = blur.adjoint(_reflected(state.data, fitted))
        for (split, share), v, z in zip(terms, state.splits, copies, strict=True):
            target = target.addcmul(share, split.adjoint(_reflected(v, z)))

        def others(x: Tensor) -> Tensor:
            return reduce(torch.add, (share * s.adjoint(s.apply(x)) for s, share in terms))

        spectrum = reduce(torch.add, (share * split.spectrum for split, share in terms))
        predicted = blur(x := blur.solved(target, others, spectrum, state.x, steps=2))
        moves = zip(splits, state.splits, copies, strict=True)
        return _State(
            x,
            predicted,
            state.data.add(predicted - fitted, alpha=relaxation),
            tuple(v.add(split.apply(x) - z, alpha=relaxation) for split, v, z in moves),
        )

    x = blur.start(observed) if start is None else start
    first = _State(x, predicted := blur(x), predicted, tuple(split.apply(x) for split in splits))
    state, report = iterate(step, first, problem.loop)
    return state.x, report


def _reflected(value: Tensor, mirror: Tensor) -> Tensor:
    """2 × mirror − value, in one pass."""
    return torch.lerp(value, mirror, 2.0)


def _boundary_split(frame: Frame, coupling: Tensor) -> Split:
    """The constraint that the margin obeys the boundary rule, by projection."""
    copies = frame.fold(coupling.new_ones(1, 1, *frame.grid))

    def project(x: Tensor, *_: object) -> Tensor:
        x = x.clone()
        window(x, frame.reach).copy_(frame.extend(frame.fold(x) / copies))
        return x

    return image_split(lambda _: coupling, project)
