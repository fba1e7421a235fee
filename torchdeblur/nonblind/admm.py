"""ADMM for a blur that the Fourier transform diagonalises.

To minimise Σᵢ gᵢ(Aᵢ x), each Aᵢ x becomes a variable of its own. A step takes the prox of every
gᵢ, pixel by pixel, and then fits x to them all with one division in the Fourier domain. The frame
and the mask belong to the data term's prox, which leaves unobserved pixels free (Almeida and
Figueiredo's treatment of unknown boundaries).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.settings import Setting, resolve, varies
from ..operators.differences import Gradient, squared_length
from ..operators.fourier import fft, ifft, laplacian_spectrum, power
from ..operators.frame import Frame, window
from ..solvers.batch import epsilon
from ..solvers.driver import Report, State, iterate
from ..terms.data import DataTerm
from ..terms.penalties import Penalty
from .problem import Problem


@dataclass(frozen=True)
class Split:
    """A term g(A x) beside the data term.

    Args:
        apply: A, a periodic convolution.
        adjoint: Aᵀ.
        spectrum: The eigenvalues of AᵀA.
        coupling: The ADMM penalty ρ at a given iteration.
        prox: The prox of g / ρ at a given iteration.
    """

    apply: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    spectrum: Tensor | float
    coupling: Callable[[int], Tensor]
    prox: Callable[[Tensor, int], Tensor]


def image_split(coupling: Callable[[int], Tensor], prox: Callable[[Tensor, int], Tensor]) -> Split:
    """A term on the image itself."""
    return Split(lambda x: x, lambda x: x, 1.0, coupling, prox)


def gradient_split(
    problem: Problem,
    penalty: Penalty,
    weight: Callable[[int], Tensor],
    threshold: Callable[[int], Tensor],
) -> Split:
    """The term weight × Σ Ψ(|∇x|²), coupled so that its prox has the step `threshold`."""
    frame, gradient = problem.convolution.frame, Gradient(periodic=True)
    inside = None
    if frame.extended:
        ones = frame.embed(problem.observed.new_ones(1, 1, *frame.shape))
        inside = ones[:, :, None] * (1 + gradient(ones))

    def prox(value: Tensor, index: int) -> Tensor:
        if inside is None:
            return value * penalty.shrinkage(squared_length(value), threshold(index))
        factor = penalty.shrinkage(squared_length(value * inside), threshold(index))
        return torch.lerp(value, value * factor, inside)

    def coupling(index: int) -> Tensor:
        return weight(index) / threshold(index) + epsilon(problem.observed)

    spectrum = laplacian_spectrum(frame.grid, problem.observed)
    return Split(gradient.forward, gradient.adjoint, spectrum, coupling, prox)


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
    blur = problem.convolution
    frame, grid, transfer = blur.frame, blur.frame.grid, blur.spectrum()
    observed = frame.fill(problem.observed)
    trust = problem.masked(problem.observed.new_ones(1, 1, *frame.shape))
    trust, coupling = frame.embed(trust), data.coupling if coupling is None else coupling
    if frame.extended:
        splits = [
            *splits,
            _boundary_split(frame, problem.observed.new_full((), data.coupling / 10)),
        ]

    def filters(index: int) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        unit = resolve(coupling, observed, index)
        shares = [split.coupling(index) / unit for split in splits]
        system = power(transfer) + sum(s * t.spectrum for s, t in zip(shares, splits, strict=True))
        # Complex already, so that no step pays for the conversion.
        inverse = (shares[0] / system).to(transfer.dtype)
        return (
            trust / unit,
            transfer.conj() / system,
            inverse,
            [share / shares[0] for share in shares],
        )

    fixed = filters(0)

    def step(state: State, index: int) -> State:
        _, blurred, *values = state
        data_step, from_data, from_splits, shares = (
            filters(index) if varying or varies(coupling) else fixed
        )
        fitted = data.prox(blurred, observed, data_step)
        proxes = [split.prox(v, index) for split, v in zip(splits, values, strict=True)]
        pulls = [
            s.adjoint(torch.lerp(v, p, 2.0)) for s, v, p in zip(splits, values, proxes, strict=True)
        ]
        pull = pulls[0]
        for share, other in zip(shares[1:], pulls[1:], strict=True):
            pull = torch.addcmul(pull, share, other)
        spectrum = fft(torch.lerp(blurred, fitted, 2.0), grid).mul_(from_data)
        spectrum.addcmul_(fft(pull, grid), from_splits)
        x = ifft(spectrum, grid)
        images = [ifft(spectrum * transfer, grid), *(split.apply(x) for split in splits)]
        moves = zip(state[1:], images, [fitted, *proxes], strict=True)
        return x, *(torch.add(old, new - prox, alpha=relaxation) for old, new, prox in moves)

    def view(x: Tensor) -> Tensor:
        return window(x, blur.input_shape) if blur.unknown else frame.crop(x)

    if start is None:
        start = predicted = observed
    else:
        start = start if blur.unknown else frame.fill(start)
        predicted = blur.convolve(start)
    state = (start, predicted, *(split.apply(start) for split in splits))
    state, report = iterate(step, state, problem.watching(view))
    return view(state[0]), report


def _boundary_split(frame: Frame, coupling: Tensor) -> Split:
    """The constraint that the margin obeys the boundary rule, by projection."""
    copies = frame.fold(coupling.new_ones(1, 1, *frame.grid))

    def project(x: Tensor, _: int) -> Tensor:
        x = x.clone()
        window(x, frame.reach).copy_(frame.extend(frame.fold(x) / copies))
        return x

    return image_split(lambda _: coupling, project)
