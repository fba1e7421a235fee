"""Maximum entropy on the mean."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Self

import torch
from torch import Tensor

from ..core.images import Array
from ..core.method import nominal_white
from ..core.names import named, one_of
from ..core.pattern import Pattern
from ..core.settings import Setting, resolve
from ..operators.blur import FramedOperator
from ..solvers.driver import Report
from ..solvers.implicit import implicitly
from ..terms.priors import PRIORS, Bernoulli, Exponential, Pinned, Poisson, Prior
from ..terms.sampled import Sampled
from .base import Deconvolution
from .denoising import chambolle
from .entropy import Entropy
from .epll import EPLL
from .paper import ink_and_contrast
from .problem import Problem

_ITERATIONS = {"newton": 50, "lbfgs": 1000, "fista": 500}


class MEM(Deconvolution):
    """The mean of the distribution that is nearest a prior and explains the data (Rioux et al.).

    `MEMDual` states the problem. Priors speak of absolute values, so white is by default the
    nominal one of the image's units (1, 255, 65535 or a power of 1000) and not the image's peak.
    The residual that `solve` reports is the duality gap for each pixel, except under FISTA.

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

    def white_level(self, measured: Tensor) -> Tensor:
        return nominal_white(measured) if self.data_range is None else super().white_level(measured)

    def tolerance_for(self, images: Tensor) -> float:
        if self.tolerance is None and self.solver != "fista":
            return 1e-20 if images.dtype == torch.float64 else 1e-4
        return super().tolerance_for(images)

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur, observed, noise = problem.convolution, problem.observed, problem.noise(self.noise)
        if self.denoiser is not None:
            observed = self.denoiser.denoised(problem, noise)
        if self.pattern is not None and isinstance(self.prior, Bernoulli):
            ink, contrast = ink_and_contrast(problem, *self.pattern(observed))
            observed, noise = (observed - ink) / contrast, noise / contrast.mean(1, keepdim=True)
        if self.invert:
            observed = blur(observed.new_ones(1, 1, *blur.input_shape)) - observed
        fidelity = 1 / (noise.square() + 0.004**2) if self.fidelity is None else self.fidelity
        prior = self._prior_for(blur, observed)
        entropy = Entropy(observed, blur, prior, resolve(fidelity, observed), problem.mask)
        image, report = self._minimise(entropy, problem)
        image = self._upright(image)
        if self.smoothing is not None:
            image = chambolle(image, resolve(self.smoothing, image))
        if self.threshold is not None:
            image = (image > resolve(self.threshold, image)) + 0 * image
        return image, report

    def _upright(self, image: Tensor) -> Tensor:
        return 1 - image if self.invert else image

    def _prior_for(self, blur: FramedOperator, observed: Tensor) -> Prior:
        def pad(values: Tensor, margin: Tensor | float) -> Tensor:
            if max(values.shape[-self.ndim :]) == 1:
                return values
            if values.shape[-self.ndim :] != blur.frame.shape:
                raise ValueError(
                    f"the prior has a setting of shape {tuple(values.shape)} for images of size "
                    f"{blur.frame.shape}"
                )
            return blur.frame.embed(values - margin) + margin if blur.unknown else values

        prior = self.prior.padded(pad)
        if self.pattern is None:
            return prior
        pattern, known = self.pattern(observed)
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
