"""The kernel from a known pattern."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.images import Array
from ..core.names import named, option
from ..core.pattern import Pattern
from ..core.settings import Setting, resolve
from ..nonblind.epll import EPLL
from ..operators.fourier import around_origin, fft, filtered, ifft, transfer_function
from ..solvers.batch import ratio, readable, total
from ..solvers.driver import Loop
from ..solvers.fista import fista, largest_eigenvalue
from ..terms.priors import PRIORS, Poisson, Prior, Uniform
from .base import Fit, KernelEstimator, KernelSize, Scene
from .kernel_step import project
from .pyramid import Level

_MOST_UNEXPLAINED = 0.15
"""Of the picture's variance at the pattern. A shadow leaves under 0.1, a wrong pattern over 0.2."""


class _State(NamedTuple):
    """The `kernel`, and the `taps` that it was normalised from, whose sum is the gain."""

    kernel: Tensor
    taps: Tensor


class Symbology(KernelEstimator):
    """Maximum entropy on the mean for the kernel, where the image is known (Rioux et al., eq. 21).

    The first iteration is the paper's: as §3.4 advises, it trusts the blurred pixels that no
    unknown pixel reaches. Each further one weighs the others by how little of the kernel found so
    far falls on unknown pixels, so a small pattern can fix a kernel in a large window. The fit is
    free in gain and offset, so the pattern's black and white need not be the photograph's. It is
    solved in the image-level form (eq. 26). A pattern that no kernel fits to the picture gets a
    warning.

    Args:
        pattern: The sharp image as far as it is known.
        known: The boolean map of where it is known.
        prior: `"poisson"`, `"uniform"` or a module, for the kernel's taps.
        fidelity: γ. By default the reciprocal of the noise's variance.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        denoise: First denoise the image by EPLL, as the paper's §5.1 does.
    """

    default_iterations = 4
    steps = 300
    fidelity: Setting | None
    noise: Setting | None

    def __init__(
        self,
        *,
        pattern: Array | None = None,
        known: Array | None = None,
        prior: str | Prior = "poisson",
        fidelity: Setting | None = None,
        noise: Setting | None = None,
        denoise: bool = False,
        kernel_size: KernelSize | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(kernel_size, iterations, tolerance, data_range, differentiated)
        self.pattern = Pattern(pattern, known)
        self.configure(above=0, fidelity=fidelity)
        self.configure(noise=noise)
        self.denoise = denoise
        for_taps = {"poisson": Poisson(1e-3), "uniform": Uniform(0.0, 1.0)}
        self.prior = named("prior", for_taps.get(prior, prior), PRIORS, Prior)  # type: ignore[arg-type]

    def estimate(self, scene: Scene) -> Fit:
        scene = replace(scene, images=scene.grey())
        grey = EPLL().denoised(scene, scene.noise(self.noise)) if self.denoise else scene.images
        level = Level(grey, scene.mask, scene.window)
        pattern, known = self.pattern(level.image)
        grid, size, known = level.grid, level.size, level.frame.embed(known)
        # An unknown pixel is taken to be mid-grey, give or take.
        sharp = fft(level.frame.embed(pattern - 0.5) * known, grid)
        variance = scene.noise(self.noise).square() + 1e-3**2
        fidelity = 1 / variance if self.fidelity is None else resolve(self.fidelity, variance)

        def weights_under(kernel: Tensor) -> Tensor:
            leak = filtered(1 - known, transfer_function(kernel, grid), grid).relu()
            return level.trust * variance / (variance + leak.square())

        def predicted(kernel: Tensor) -> Tensor:
            return ifft(sharp * transfer_function(kernel, grid), grid)

        def step(state: _State, _: int) -> _State:
            weights, taps = weights_under(state.kernel), state.taps
            share = ratio(weights, total(weights))

            def correlate(error: Tensor) -> Tensor:
                error = weights * (error - total(share * error))
                return around_origin(filtered(error, sharp.conj(), grid), size)

            def gram(k: Tensor) -> Tensor:
                return correlate(predicted(k))

            target = correlate(level.observed)
            length = 1 / (1.2 * largest_eigenvalue(gram, torch.ones_like(taps) + target.sign()) + 1)

            def descend(k: Tensor, _: int) -> Tensor:
                return self.prior.prox(k + length * (target - gram(k)), length / fidelity)

            taps, _report = fista(descend, taps, Loop(self.steps))
            return _State(project(taps), taps)

        flat = level.image.new_full((level.image.shape[0], 1, *size), 1 / (size[0] * size[1]))
        state, report = self.alternate(step, _State(flat, flat), scene.loop)
        if readable(kernel := state.kernel):
            _warn_of_misfit(predicted(kernel), level.observed, weights_under(kernel), variance)
        return Fit(kernel, report)


@torch.no_grad()
def _warn_of_misfit(predicted: Tensor, observed: Tensor, weights: Tensor, noise: Tensor) -> None:
    """`noise` is a variance."""
    share = ratio(weights, total(weights))
    model, seen = (x - total(share * x) for x in (predicted, observed))
    explained = ratio(total(share * model * seen).relu().square(), total(share * model.square()))
    if (explained + noise < (1 - _MOST_UNEXPLAINED) * total(share * seen.square())).any():
        warnings.warn(
            "the known pattern does not fit the picture: check its place and its size, and that "
            f"{option('kernel_size')} holds the whole blur",
            stacklevel=2,
        )
