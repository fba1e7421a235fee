"""The E-step of MAP_k and of Fergus's method: a Gaussian belief about the sharp gradients."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..operators.fourier import around_origin, fft, filtered, ifft, power, transfer_function
from ..solvers.batch import total
from ..solvers.cg import conjugate_gradients
from ..solvers.driver import Loop
from ..terms.mixture import GaussianMixture
from .kernel_step import KernelFit
from .pyramid import Level

_WIDENING = 0.012
"""Added to every component. Independent beliefs collapse onto a narrow one, and the kernel then
grows streaks to explain the faint edges that they dropped."""


@dataclass(frozen=True)
class Belief:
    """Independent Gaussians for the two derivatives, under a mixture prior (Levin et al. 2011).

    Attributes:
        precision: The prior's at each pixel: its components' precisions, weighted by how well each
            explains mean² + variance.
    """

    mean: Tensor
    variance: Tensor
    precision: Tensor

    @classmethod
    def initial(cls, level: Level, prior: GaussianMixture) -> Self:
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
    ) -> Self:
        """New means by CG, variances from the system's diagonal, and then new precisions.

        `spread` is the variance of each tap, if the kernel is uncertain.
        """
        blur, trust = level.blur(kernel), level.gradient_trust
        ridge = noise**2 * self.precision
        if spread is not None:
            ridge = ridge + _coverage(level, spread)
        diagonal = _coverage(level, kernel.square()) + ridge
        mean, _ = conjugate_gradients(
            lambda x: torch.addcmul(blur.correlate(trust * blur.convolve(x)), ridge, x),
            blur.correlate(trust * level.observed_gradient),
            Loop(cg_steps),
            self.mean,
            diagonal.reciprocal().mul,
        )
        variance = noise**2 / diagonal
        shares = _log_terms(prior, mean.square() + variance).softmax(0)
        return type(self)(mean, variance, (shares / _variances(prior, mean)).sum(0))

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


def gaussian_fit(
    level: Level, kernel: Tensor, noise: Tensor, prior_variance: Tensor
) -> tuple[KernelFit, Tensor]:
    """The exact E-step for a Gaussian prior (eqs. 3.23 and 3.24), and −log p(∇y | k) a pixel.

    The two derivatives are those of one image, so the covariance counts once.
    """
    observed = fft(level.observed_gradient * level.gradient_trust, level.grid)
    transfer, count = transfer_function(kernel, level.grid), total(level.trust)
    marginal = power(transfer) * prior_variance + noise**2
    mean = observed * transfer.conj() * (prior_variance / marginal)
    auto = power(mean).sum(1, keepdim=True) + count * noise**2 * prior_variance / marginal
    surprise = power(observed).sum(1, keepdim=True) / (count * marginal) + marginal.log()
    fit = KernelFit.of_spectra(auto, mean.conj() * observed, level.grid, level.size)
    return fit, ifft(surprise, level.grid)[:, 0, 0, 0] / 2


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
