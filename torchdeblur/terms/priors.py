"""Priors for maximum entropy on the mean, each defined by its log moment-generating function."""

import math
from collections.abc import Callable
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.settings import Configurable, Setting, resolve
from ..solvers.autodiff import slope
from ..solvers.batch import epsilon, mean, readable

_KNEE = 40.0

Pad = Callable[[Tensor, Tensor], Tensor]
"""Surrounds a per-pixel setting with a margin of a given value."""


class Prior(Configurable):
    """Independent pixels of an image in [0, 1]. A subclass needs only `log_mgf`.

    A setting may hold a value for each pixel. Outside its domain, `log_mgf` is NaN or infinite.
    """

    def log_mgf(self, t: Tensor) -> Tensor:
        """log E[exp(t X)] at each pixel."""
        raise NotImplementedError

    def forward(self, t: Tensor) -> Tensor:
        return self.log_mgf(t)

    def check(self, like: Tensor) -> None:
        """Refuse a formula that has no value at zero, where every solver starts."""
        is_formula = type(self).mean is Prior.mean and type(self).log_mgf is not Prior.log_mgf
        if is_formula and readable(like) and not self.mean(0 * like).isfinite().all():
            raise ValueError(
                f"{type(self).__name__}.log_mgf or its slope is not finite at t = 0, as with "
                "0 / 0: give it a series there, with torch.where"
            )

    def mean(self, t: Tensor) -> Tensor:
        """The derivative: the mean of the prior tilted by exp(t X). NaN outside the domain."""
        return slope(self, t) + 0 * self(t).detach()

    def variance(self, t: Tensor) -> Tensor:
        """The second derivative: the variance of the tilted prior."""
        return slope(self.mean, t).clamp_min(0)

    def curvature(self, t: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """The Hessian as a map, and its mean eigenvalue for each image."""
        variance = self.variance(t)
        return variance.mul, mean(variance)

    def prox(self, value: Tensor, step: Tensor) -> Tensor:
        """The conjugate's prox: mean(t) where mean(t) + step × t = value (eq. 27)."""
        root = self._root(value, step)
        # A Newton step polishes the root and carries its derivative.
        variance = self.variance(root).detach()
        return torch.lerp(
            self.mean(root), value - step * root, variance / (variance + step.detach())
        )

    def conjugate(self, image: Tensor) -> Tensor:
        """The least divergence of a distribution with this mean: the most of t x − log M(t)."""
        t = self._root(image, image.new_full((), epsilon(image)))
        return t * image - self(t)

    @torch.no_grad()
    def _root(self, value: Tensor, step: Tensor) -> Tensor:
        """Bisects asinh t, which finds a root of any magnitude to the same relative precision."""
        root = position = torch.zeros_like(value)
        for halving in range(24):
            t = position.sinh()
            below = self.mean(t) + step * t < value
            root = torch.where(below, t, root)
            position = position + (2.0 * below - 1) * (16 / 2**halving)
        return root

    def padded(self, pad: Pad) -> Self:
        """The same prior on a larger image, with the pixels around it left free."""
        if not any(value.ndim > 1 for value in (*self.buffers(), *self.parameters())):
            return self
        return self.with_settings(
            lambda name, value: pad(value, self.in_margin(name, value)) if value.ndim > 1 else value
        )

    def in_margin(self, name: str, values: Tensor) -> Tensor:
        return values.mean((-2, -1), keepdim=True)


class Uniform(Prior):
    """Each pixel uniform between `low` and `high` (eqs. 19 and 20). Equal bounds pin a pixel.

    With midpoint m, half-width h and z = h t, the log-MGF is m t + log(sinh z / z): the printed
    form overflows, and cancels near zero.
    """

    low: Setting
    high: Setting

    def __init__(self, low: Setting = -0.01, high: Setting = 1.01) -> None:
        super().__init__()
        self.configure(least=-math.inf, low=low, high=high)
        if isinstance(self.low, float) and isinstance(self.high, float) and self.low > self.high:
            raise ValueError(f"low ({low}) must not exceed high ({high})")

    def _parts(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """m, h, where a series serves, z for the series and z for the closed form."""
        low, high = resolve(self.low, t), resolve(self.high, t)
        half, reach = (high - low) / 2, 2 * epsilon(t) ** 0.125
        z = half * t
        near = z.abs() < reach
        return low + half, half, near, z.clamp(-reach, reach), torch.where(near, 1, z)

    def log_mgf(self, t: Tensor) -> Tensor:
        middle, _, near, small, z = self._parts(t)
        s, z = small.square(), z.abs()
        closed = z + (-(-2 * z).expm1() / (2 * z)).log()
        return middle * t + torch.where(near, s * (1 / 6 - s * (1 / 180 - s / 2835)), closed)

    def mean(self, t: Tensor) -> Tensor:
        middle, half, near, small, z = self._parts(t)
        s = small.square()
        series = small * (1 / 3 - s * (1 / 45 - s * (2 / 945)))
        return middle + half * torch.where(near, series, 1 / z.tanh() - 1 / z)

    def variance(self, t: Tensor) -> Tensor:
        _, half, near, small, z = self._parts(t)
        s = small.square()
        closed = 1 / z.square() - 1 / z.clamp(-20, 20).sinh().square() * (z.abs() < 20)
        return half.square() * torch.where(near, 1 / 3 - s * (1 / 15 - s * (2 / 189)), closed)

    def in_margin(self, name: str, values: Tensor) -> Tensor:
        return (values.amin if name == "low" else values.amax)((-2, -1), keepdim=True)


class Exponential(Prior):
    """Positive pixels with the mean 1 / `rate`. A large rate favours a black background."""

    rate: Setting

    def __init__(self, rate: Setting = 10.0) -> None:
        super().__init__()
        self.configure(above=0, rate=rate)

    def log_mgf(self, t: Tensor) -> Tensor:
        return -(-t / resolve(self.rate, t)).log1p()

    def mean(self, t: Tensor) -> Tensor:
        room = resolve(self.rate, t) - t
        return torch.where(room > 0, 1 / room, torch.nan)

    def variance(self, t: Tensor) -> Tensor:
        return self.mean(t).square()

    def prox(self, value: Tensor, step: Tensor) -> Tensor:
        """The positive root of x² − (value − rate × step) x − step, without cancellation."""
        shifted = value - resolve(self.rate, value) * step
        larger = (shifted.abs() + (shifted.square() + 4 * step).sqrt()) / 2
        return torch.where(shifted > 0, larger, step / larger)


class Poisson(Prior):
    """Poisson pixels with the mean `rate`. A small rate favours sparse images and kernels."""

    rate: Setting

    def __init__(self, rate: Setting = 0.1) -> None:
        super().__init__()
        self.configure(above=0, rate=rate)

    def log_mgf(self, t: Tensor) -> Tensor:
        # Past the knee eᵗ goes on as its Taylor parabola: finite, and beyond any pixel's value.
        beyond = (t - _KNEE).relu()
        return resolve(self.rate, t) * (
            t.clamp_max(_KNEE).expm1() + math.exp(_KNEE) * beyond * (1 + beyond / 2)
        )

    def mean(self, t: Tensor) -> Tensor:
        return self.variance(t) * (1 + (t - _KNEE).relu())

    def variance(self, t: Tensor) -> Tensor:
        return resolve(self.rate, t) * t.clamp_max(_KNEE).exp()

    def prox(self, value: Tensor, step: Tensor) -> Tensor:
        """step × w, where w + log w = z: Wright's omega function, by Newton's method."""
        z = (value / step + (resolve(self.rate, value) / step).log()).clamp_min(-30)
        w = F.softplus(z)
        for _ in range(4):
            w = (1 + z - w.log()) * (w / (1 + w))
        return step * w


class Bernoulli(Prior):
    """Pixels that are 1 with the given `probability`, and else 0: barcodes and text."""

    probability: Setting

    def __init__(self, probability: Setting = 0.5) -> None:
        super().__init__()
        self.configure(most=1, probability=probability)

    def _odds(self, t: Tensor) -> Tensor:
        return resolve(self.probability, t).logit(epsilon(t))

    def log_mgf(self, t: Tensor) -> Tensor:
        return F.logsigmoid(-self._odds(t)) - F.logsigmoid(-t - self._odds(t))

    def mean(self, t: Tensor) -> Tensor:
        return (t + self._odds(t)).clamp(-40, 40).sigmoid()

    def variance(self, t: Tensor) -> Tensor:
        rarer = (-(t + self._odds(t)).abs()).clamp_min(-40).sigmoid()
        return rarer * (1 - rarer)


class Gaussian(Prior):
    """Normal pixels about `centre` with the deviation `sigma`: the method is then Tikhonov's."""

    centre: Setting
    sigma: Setting

    def __init__(self, centre: Setting = 0.5, sigma: Setting = 0.25) -> None:
        super().__init__()
        self.configure(least=-math.inf, centre=centre)
        self.configure(sigma=sigma)

    def log_mgf(self, t: Tensor) -> Tensor:
        return resolve(self.centre, t) * t + (resolve(self.sigma, t) * t).square() / 2


class Leaning(Prior):
    """A uniform prior times exp(t₀ X), so that its mean is about a `guess`, by a `share` of t₀."""

    tilt: Tensor

    def __init__(self, prior: Uniform, guess: Tensor, share: Tensor) -> None:
        super().__init__()
        low, high = resolve(prior.low, guess), resolve(prior.high, guess)
        half = ((high - low) / 2).clamp_min(epsilon(guess))
        place = ((guess - low) / half - 1).clamp(-0.95, 0.95)
        # Jedynak's (2015) inverse of Langevin's function.
        z = place * (3 - 2.6 * place.abs() + 0.7 * place.square())
        self.prior, self.tilt = (
            prior,
            share * z / (half * (1 - place.abs()) * (1 + place.abs() / 10)),
        )

    def log_mgf(self, t: Tensor) -> Tensor:
        return self.prior(t + self.tilt) - self.prior(self.tilt)

    def mean(self, t: Tensor) -> Tensor:
        return self.prior.mean(t + self.tilt)

    def variance(self, t: Tensor) -> Tensor:
        return self.prior.variance(t + self.tilt)


class Pinned(Prior):
    """Another prior, except that the `known` pixels have their value in `pattern`."""

    pattern: Tensor
    known: Tensor

    def __init__(self, prior: Prior, pattern: Tensor, known: Tensor) -> None:
        super().__init__()
        self.prior, self.pattern, self.known = prior, pattern, known

    def log_mgf(self, t: Tensor) -> Tensor:
        return torch.where(self.known, self.pattern * t, self.prior(t * ~self.known))

    def mean(self, t: Tensor) -> Tensor:
        return torch.where(self.known, self.pattern, self.prior.mean(t * ~self.known))

    def variance(self, t: Tensor) -> Tensor:
        return self.prior.variance(t * ~self.known) * ~self.known

    def prox(self, value: Tensor, step: Tensor) -> Tensor:
        return torch.where(self.known, self.pattern, self.prior.prox(value, step))


PRIORS: dict[str, type[Prior]] = {
    "uniform": Uniform,
    "exponential": Exponential,
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "gaussian": Gaussian,
}
