"""Data terms: the cost, at each pixel, of predicting p where f was observed."""

import torch
from torch import Tensor

from ..core.settings import Configurable, Setting, resolve
from ..solvers.autodiff import slope
from ..solvers.batch import epsilon, ratio


class DataTerm(Configurable):
    """A cost that is least at p = f. A subclass needs only `forward`; the rest follows from it."""

    coupling = 0.05
    """The ADMM penalty that suits the term, for images in [0, 1]."""

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        raise NotImplementedError

    def weight_for(self, noise: Tensor, channels: int) -> Tensor:
        """TV's best weight for photographs. The floor allows for the kernel's error."""
        return 0.65 * channels**0.5 * (noise.square() + 0.005**2) ** 0.7

    def stiffness(self, predicted: Tensor, observed: Tensor) -> Tensor:
        """The w for which the derivative in p is w (p − f)."""
        nudge = epsilon(predicted) ** 0.5
        predicted = torch.where((predicted - observed).abs() < nudge, observed + nudge, predicted)
        return ratio(slope(lambda p: self(p, observed), predicted), predicted - observed)

    def split(self, predicted: Tensor, observed: Tensor) -> tuple[Tensor, Tensor | None]:
        """The derivative as push − pull, both non-negative, given as (pull, push). None is one."""
        stiffness = self.stiffness(predicted, observed)
        return stiffness * observed, stiffness * predicted

    def prox(self, value: Tensor, observed: Tensor, step: Tensor) -> Tensor:
        """The p that minimises ½ (p − value)² + step × cost. Here, by reweighting."""
        predicted = value
        for _ in range(12):
            pull = step * self.stiffness(predicted, observed)
            predicted = torch.lerp(value, observed, pull / (1 + pull))
        return predicted


class Squared(DataTerm):
    """½ (p − f)², for Gaussian noise."""

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return 0.5 * (predicted - observed).square()

    def stiffness(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return torch.ones_like(predicted)

    def prox(self, value: Tensor, observed: Tensor, step: Tensor) -> Tensor:
        return torch.lerp(value, observed, step / (1 + step))


class Huber(DataTerm):
    """½ r² for a residual r = p − f from −`below` to `above`, and straight beyond those.

    No pixel then pulls harder than its limit. With `above` at zero any brighter prediction is
    right, which is all that a saturated pixel tells.
    """

    def __init__(self, below: Tensor, above: Tensor) -> None:
        super().__init__()
        self.least, self.most = -below, above

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        residual = predicted - observed
        pull = residual.clamp(self.least, self.most)
        return pull * (residual - pull / 2)

    def prox(self, value: Tensor, observed: Tensor, step: Tensor) -> Tensor:
        pull = torch.minimum((value - observed) / (1 + step), self.most)
        return torch.addcmul(value, step, torch.maximum(pull, self.least), value=-1)


class Absolute(DataTerm):
    """√((p − f)² + β²), summed over the channels under the root: robust against outliers.

    With `beta` zero it is the L1 norm, which suits ADMM. Gradient methods need it positive.
    """

    coupling = 8.0
    beta: Setting

    def __init__(self, beta: Setting = 0.0) -> None:
        super().__init__()
        self.configure(beta=beta)

    def weight_for(self, noise: Tensor, channels: int) -> Tensor:
        return _robust_weight(noise)

    def _smoothed(self, residual: Tensor) -> Tensor:
        floor = resolve(self.beta, residual).square() + epsilon(residual) ** 2
        return _over_channels(residual * residual) + floor

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return self._smoothed(predicted - observed).sqrt()

    def stiffness(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return self._smoothed(predicted - observed).rsqrt_()

    def prox(self, value: Tensor, observed: Tensor, step: Tensor) -> Tensor:
        if not (isinstance(self.beta, float) and self.beta == 0):
            return super().prox(value, observed, step)
        if value.shape[1] == 1:
            return value - torch.maximum(torch.minimum(value - observed, step), -step)
        # A channel that is masked out must not add to the others' residual.
        residual = (value - observed) * step.sign()
        return value - residual * (step * self._smoothed(residual).rsqrt()).clamp_max(1)


class KullbackLeibler(DataTerm):
    """p − f − f log(p / f), Csiszár's information divergence, for photon noise."""

    coupling = 0.2

    def weight_for(self, noise: Tensor, channels: int) -> Tensor:
        return 2.5 * super().weight_for(noise, channels)

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        predicted, observed = _positive(predicted), _positive(observed)
        return predicted - observed + observed * (observed / predicted).log()

    def stiffness(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return 1 / _positive(predicted)

    def split(self, predicted: Tensor, observed: Tensor) -> tuple[Tensor, Tensor | None]:
        return observed / _positive(predicted), None

    def prox(self, value: Tensor, observed: Tensor, step: Tensor) -> Tensor:
        half = (value - step) / 2
        root = half + (half.square() + step * _positive(observed) + epsilon(value) ** 2).sqrt()
        return torch.where(step > 0, root, value)


class RobustKullbackLeibler(DataTerm):
    """2 √(R + β), where R is the information divergence summed over the channels (Welk's eq. 20).

    Welk stabilises the derivative alone, as (R² + β)^(−1/4). This form behaves alike and is the
    exact derivative of an energy. Divergences under `beta` count as they do in plain RL.
    """

    coupling = 8.0
    beta: Setting

    def __init__(self, beta: Setting = 1e-4) -> None:
        super().__init__()
        self.configure(above=0, beta=beta)

    def weight_for(self, noise: Tensor, channels: int) -> Tensor:
        return 2.4 * _robust_weight(noise)

    def _smoothed(self, predicted: Tensor, observed: Tensor, quotient: Tensor) -> Tensor:
        divergence = (predicted - observed).addcmul_(observed, _positive(quotient).log())
        return _over_channels(divergence).relu() + resolve(self.beta, predicted)

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        predicted = _positive(predicted)
        return 2 * self._smoothed(predicted, observed, observed / predicted).sqrt()

    def stiffness(self, predicted: Tensor, observed: Tensor) -> Tensor:
        return 2 / (self(predicted, observed) * _positive(predicted))

    def split(self, predicted: Tensor, observed: Tensor) -> tuple[Tensor, Tensor | None]:
        predicted = _positive(predicted)
        quotient = observed / predicted
        weight = self._smoothed(predicted, observed, quotient).rsqrt_()
        return weight * quotient, weight


def _robust_weight(noise: Tensor) -> Tensor:
    """A robust term's slope does not grow with the error, so its weight soon levels off."""
    return 0.035 + 0.045 * noise.square() / (noise.square() + 0.01**2)


def _positive(x: Tensor) -> Tensor:
    """Below the precision, an FFT's output is rounding noise of either sign."""
    return x.clamp_min(epsilon(x))


def _over_channels(x: Tensor) -> Tensor:
    return x if x.shape[1] == 1 else x.sum(1, keepdim=True)
