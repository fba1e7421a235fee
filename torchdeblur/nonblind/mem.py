"""Maximum entropy on the mean."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..camera.observation import Observation
from ..core.images import Array
from ..core.method import nominal_white
from ..core.names import named, one_of
from ..core.pattern import Pattern
from ..core.settings import Setting, resolve
from ..operators.base import Operator
from ..operators.blur import FramedOperator
from ..operators.field import Kernels
from ..operators.general import General
from ..solvers.batch import magnitude, total
from ..solvers.driver import Report
from ..solvers.implicit import implicitly
from ..terms.priors import PRIORS, Bernoulli, Exponential, Leaning, Pinned, Poisson, Prior, Uniform
from ..terms.sampled import Sampled
from .base import Deconvolution
from .denoising import chambolle
from .entropy import Entropy
from .epll import EPLL
from .paper import ink_and_contrast
from .problem import Problem

_ITERATIONS = {"newton": 50, "lbfgs": 1000, "fista": 500}
_ENOUGH = 0.99
"""Samples to a pixel, under which an operator leaves some to the prior."""


class MEM(Deconvolution):
    """The mean of the distribution that is nearest a prior and explains the data (Rioux et al.).

    `MEMDual` states the problem. Priors speak of absolute values, so white is by default the
    nominal one of the image's units (1, 255, 65535 or a power of 1000) and not the image's peak.
    The residual that `solve` reports is the duality gap for each pixel, except under FISTA.
    Under an operator with fewer samples than pixels, a uniform prior leans to its first guess.
    Otherwise the pixels that the data hardly see would turn grey.

    Args:
        prior: A module, or `"uniform"`, `"exponential"`, `"poisson"`, `"bernoulli"`, `"gaussian"`.
        fidelity: α. By default the reciprocal of the noise's variance.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        solver: `"newton"` or `"lbfgs"` on the dual, or `"fista"` on the image. The default is
            Newton's method, or FISTA for the exponential and Poisson priors, whose steep walls
            shorten every dual step. A `Sampled` prior has a solver of its own.
        invert: Apply the prior to white less the image, for dark marks on a white ground.
        pattern: The sharp image as far as it is known.
        known: Where it is known. Those pixels are pinned. Under the Bernoulli prior they also
            tell which levels of the picture stand for black and white.
        denoise: First denoise the blurred image by EPLL. With a pattern, `deblur` then finds the
            kernel on the denoised image too.
        smoothing: Afterwards, denoise by Chambolle's total variation with this weight.
        threshold: Lastly, make the result black or white at this share of white.
        implicit: Differentiate the dual's solution implicitly. Otherwise the steps are unrolled.
        iterations: The most steps to take: by default 50 of Newton's, 1,000 of L-BFGS or 500 of
            FISTA.
    """

    converges = True
    fidelity: Setting | None
    noise: Setting | None
    smoothing: Setting | None
    threshold: Setting | None

    def __init__(
        self,
        *,
        prior: str | Prior = "uniform",
        fidelity: Setting | None = None,
        noise: Setting | None = None,
        solver: str | None = None,
        invert: bool = False,
        pattern: Array | None = None,
        known: Array | None = None,
        denoise: bool = False,
        smoothing: Setting | None = None,
        threshold: Setting | None = None,
        implicit: bool = True,
        iterations: int | None = None,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        prior = named("prior", prior, PRIORS, Prior)
        solver = solver or ("fista" if isinstance(prior, Exponential | Poisson) else "newton")
        steps = _ITERATIONS[one_of("solver", solver, _ITERATIONS)]
        iterations = steps if iterations is None else iterations
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(above=0, fidelity=fidelity, smoothing=smoothing)
        self.configure(noise=noise, threshold=threshold)
        self.prior = prior
        self.solver, self.invert, self.implicit = solver, invert, implicit
        self.pattern = None if pattern is None and known is None else Pattern(pattern, known)
        self.denoiser = EPLL(boundary="circular", data_range=1.0) if denoise else None
        if self.pattern is not None and isinstance(self.prior, Sampled):
            raise ValueError("a sampled prior cannot be pinned to a pattern")

    def knowing(self, pattern: Pattern) -> Self:
        if self.pattern is not None:
            return self
        if isinstance(self.prior, Sampled):
            warnings.warn("a sampled prior cannot be pinned to the pattern", stacklevel=4)
            return self
        pinned = self.view()
        pinned.pattern = pattern
        return pinned

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> Observation:
        """The prior speaks of the image, and an operator's data may be in other units."""
        if not isinstance(kernel, Operator):
            return observation
        white = magnitude(kernel.start(observation.images).detach())
        return replace(observation, measured=observation.measured._replace(white=white))

    def white_level(self, measured: Tensor) -> Tensor:
        return nominal_white(measured) if self.data_range is None else super().white_level(measured)

    def tolerance_for(self, images: Tensor) -> float:
        if self.tolerance is None and self.solver != "fista":
            return 1e-20 if images.dtype == torch.float64 else 1e-4
        return super().tolerance_for(images)

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        image, report = self._minimise(self._entropy(problem), problem)
        image = self._upright(image)
        if self.smoothing is not None:
            image = chambolle(image, resolve(self.smoothing, image))
        if self.threshold is not None:
            image = (image > resolve(self.threshold, image)) + 0 * image
        return image, report

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        """The primal objective (eq. 26). Under a sampled prior it is only its data term."""
        entropy, image = self._entropy(problem), self._upright(image)
        errors = problem.masked((problem.blur(image) - entropy.observed).square())
        misfit = total(entropy.fidelity / 2 * errors).flatten()
        return misfit + (
            0
            if isinstance(self.prior, Sampled)
            else total(entropy.prior.conjugate(image)).flatten()
        )

    def _entropy(self, problem: Problem) -> Entropy:
        blur, observed, noise = problem.blur, problem.observed, problem.noise(self.noise)
        if self.denoiser is not None:
            observed = self.denoiser.denoised(problem, noise)
        if (
            self.pattern is not None
            and isinstance(self.prior, Bernoulli)
            and not isinstance(blur, General)
        ):
            ink, contrast = ink_and_contrast(problem, *self.pattern(observed))
            observed, noise = (observed - ink) / contrast, noise / contrast.mean(1, keepdim=True)
        if self.invert:
            observed = blur(torch.ones_like(blur.start(observed))) - observed
        fidelity = 1 / (noise.square() + 0.004**2) if self.fidelity is None else self.fidelity
        (prior := self._prior_for(blur, observed)).check(guess := blur.start(observed))
        if isinstance(blur, General) and isinstance(prior, Uniform):
            samples = total(problem.masked(torch.ones_like(observed)))
            prior = Leaning(prior, guess, samples < _ENOUGH * blur.visible(guess)[0].numel())
        return Entropy(observed, blur, prior, resolve(fidelity, observed), problem.mask)

    def _upright(self, image: Tensor) -> Tensor:
        return 1 - image if self.invert else image

    def _prior_for(self, blur: FramedOperator | General, observed: Tensor) -> Prior:
        like = blur.visible(blur.like) if isinstance(blur, General) else observed
        shape = like.shape[2:]

        def pad(values: Tensor, margin: Tensor | float) -> Tensor:
            if max(values.shape[-self.ndim :]) == 1:
                return values
            if values.shape[-self.ndim :] != shape:
                raise ValueError(
                    f"the prior has a setting of shape {tuple(values.shape)} for images of size "
                    f"{tuple(shape)}"
                )
            if isinstance(blur, General):
                margins = [m - n for m, n in zip(blur.like.shape[:1:-1], shape[::-1], strict=False)]
                sides = [side for n in margins for side in (n // 2, n - n // 2)]
                return F.pad(values - margin, sides) + margin
            return blur.frame.embed(values - margin) + margin if blur.unknown else values

        prior = self.prior.padded(pad)
        if self.pattern is None:
            return prior
        pattern, known = self.pattern(like)
        return Pinned(prior, pad(self._upright(pattern), 0.0), pad(known, 0.0) > 0)

    def _minimise(self, entropy: Entropy, problem: Problem) -> tuple[Tensor, Report]:
        if isinstance(self.prior, Sampled):
            return entropy.by_sampling(self.prior, problem.watching(self._upright))
        if self.solver == "fista":
            return entropy.by_fista(problem.watching(self._upright))
        loop = problem.watching(lambda dual: self._upright(entropy.image(dual)))
        solve = partial(entropy.by_newton if self.solver == "newton" else entropy.by_lbfgs, loop)
        dual, report = (
            implicitly(solve, entropy.closed_gradient, entropy.hessian)
            if self.implicit
            else solve()
        )
        return entropy.image(dual), report
