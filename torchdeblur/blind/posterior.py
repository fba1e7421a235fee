"""The E-step of MAP_k and of Fergus's method: a Gaussian belief about the sharp gradients."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.fourier import around_origin, fft, filtered, ifft, power, transfer_function
from ..solvers.batch import ratio, total
from ..solvers.cg import conjugate_gradients
from ..solvers.driver import Loop
from ..terms.mixture import GaussianMixture
from .kernel_step import KernelFit
from .pyramid import Level

_WIDENING = 0.012
"""Added to every component. Independent beliefs collapse onto a narrow one, and the kernel then
grows streaks to explain the faint edges that they dropped."""


class Belief(NamedTuple):
    """Independent Gaussians for the two derivatives, under a mixture prior (Levin et al. 2011).

    Attributes:
        precision: The prior's at each pixel: its components' precisions, weighted by how well each
            explains mean² + variance.
    """

    mean: Tensor
    variance: Tensor
    precision: Tensor

    @classmethod
    def initial(cls, level: Level, prior: GaussianMixture) -> "Belief":
        mean = level.observed_gradient * level.gradient_trust
        broad = (prior.weights @ prior.variances).to(mean).expand_as(mean)
        return cls(mean, broad, 1 / broad)

    def updated(
        self,
        level: Level,
        prior: GaussianMixture,
        kernel: Tensor,
        spread: Tensor | None,
        noise: Tensor,
        cg_steps: int,
        rounds: int = 1,
    ) -> "Belief":
        """Each round: new means by CG, variances from the system's diagonal, new precisions.

        `spread` is the variance of each tap, if the kernel is uncertain.
        """
        blur, trust = level.blur(kernel), level.gradient_trust
        target = blur.correlate(trust * level.observed_gradient)
        coverage = _coverage(level, kernel.square())
        doubt = 0.0 if spread is None else _coverage(level, spread)

        def normal(ridge: Tensor, x: Tensor) -> Tensor:
            return torch.addcmul(blur.correlate(trust * blur.convolve(x)), ridge, x)

        mean, variance, precision = self
        for _ in range(rounds):
            ridge = noise**2 * precision + doubt
            diagonal = coverage + ridge
            mean, _report = conjugate_gradients(
                partial(normal, ridge), target, Loop(cg_steps), mean, diagonal.reciprocal().mul
            )
            variance = noise**2 / diagonal
            shares = _log_terms(prior, mean.square() + variance).softmax(0)
            precision = (shares / _variances(prior, mean)).sum(0)
        return Belief(mean, variance, precision)

    def kernel_fit(self, level: Level, kernel: Tensor, covariance: bool = True) -> KernelFit:
        """The expected error as a quadratic in the kernel (Fong's eq. 3.31)."""
        fit = KernelFit.between(self.mean, level.observed_gradient, level.gradient_trust, kernel)
        if not covariance:
            return fit
        cross = fft(self.variance, level.grid).conj() * fft(level.gradient_trust, level.grid)
        return fit.plus(around_origin(ifft(cross.sum(1, keepdim=True), level.grid), level.size))

    def free_energy(
        self, level: Level, prior: GaussianMixture, kernel: Tensor, noise: Tensor
    ) -> Tensor:
        """The bound on −log p(∇y | k) that EM lowers, up to a constant, for each pixel."""
        error = level.blur(kernel).convolve(self.mean) - level.observed_gradient
        expected = level.gradient_trust * error.square() + self.variance * _coverage(
            level, kernel.square()
        )
        energy = (
            expected / (2 * noise**2) + level.gradient_trust * noise.log() - self.variance.log() / 2
        )
        energy = energy - _log_terms(prior, self.mean.square() + self.variance).logsumexp(0)
        return total(energy).flatten() / level.image[0].numel()


def _gaussian_model(level: Level, variance: Tensor, on_image: bool) -> tuple[Tensor, Tensor]:
    """The data's spectrum, and the prior's variance at each frequency."""
    if not on_image:
        return fft(level.observed_gradient * level.gradient_trust, level.grid), variance
    # The prior says nothing of the mean, nor the mean of a kernel that sums to one.
    centred = level.observed - level.observed.mean((2, 3), keepdim=True)
    return fft(centred, level.grid), ratio(variance, level.laplacian)


def gaussian_fit(
    level: Level, kernel: Tensor, noise: Tensor, variance: Tensor, on_image: bool = False
) -> KernelFit:
    """The exact E-step for a Gaussian prior on gradients of this `variance` (eqs. 3.23 and 3.24).

    The data are the image, as in the thesis, or its two derivatives. Those are of one image, so
    the covariance counts once.
    """
    observed, variance = _gaussian_model(level, variance, on_image)
    otf = transfer_function(kernel, level.grid)
    marginal = power(otf) * variance + noise**2
    mean = observed * otf.conj() * (variance / marginal)
    auto = power(mean).sum(1, keepdim=True) + total(level.trust) * noise**2 * variance / marginal
    cross = (mean.conj() * observed).sum(1, keepdim=True)
    return KernelFit.of_spectra(auto, cross, level.grid, level.size)


def gaussian_energy(
    level: Level, kernel: Tensor, noise: Tensor, variance: Tensor, on_image: bool = False
) -> Tensor:
    """−log p(data | k) for each pixel, under that prior."""
    observed, variance = _gaussian_model(level, variance, on_image)
    marginal = power(transfer_function(kernel, level.grid)) * variance + noise**2
    surprise = (
        power(observed).sum(1, keepdim=True) / (total(level.trust) * marginal) + marginal.log()
    )
    return ifft(surprise, level.grid)[:, 0, 0, 0] / 2


def _coverage(level: Level, taps: Tensor) -> Tensor:
    """At each sharp pixel, the sum of the taps that carry it to a trusted one."""
    return filtered(
        level.gradient_trust, transfer_function(taps, level.grid).conj(), level.grid
    ).relu()


def _along_components(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like).reshape(-1, 1, 1, 1, 1)


def _variances(prior: GaussianMixture, like: Tensor) -> Tensor:
    return _along_components(prior.variances, like) + _WIDENING**2


def _log_terms(prior: GaussianMixture, squared: Tensor) -> Tensor:
    variances, weights = _variances(prior, squared), _along_components(prior.weights, squared)
    terms = torch.addcmul(weights.log() - variances.log() / 2, squared, -0.5 / variances)
    # Exponentials of very negative numbers are denormal, which is slow on a CPU.
    return torch.maximum(terms, terms.detach().amax(0) - 40)
