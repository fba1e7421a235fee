"""Data terms: the cost, at each pixel, of predicting p where f was observed."""

import torch
from torch import Tensor

from ..arguments.settings import Configurable
from ..solvers.batch import epsilon, ratio
from .autodiff import slope


class DataTerm(Configurable):
    """A cost that is least at p = f. A subclass needs only `forward`; the rest follows from it."""

    coupling = 0.05
    """The ADMM penalty that suits the term, for images in [0, 1]."""

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        raise NotImplementedError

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
        for _ in range(8):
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
