"""What every linear operator offers."""

import torch
from torch import Tensor, nn

from ..solvers.batch import dot, norm


class Operator(nn.Module):
    """A linear map on batches `(B, C, ...)`. Subclasses define `forward` and `adjoint`.

    One that models a blur and whose input is larger than its output also overrides `start` and
    `visible`.
    """

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def start(self, observed: Tensor) -> Tensor:
        """A first guess at the input that gave `observed`."""
        return observed

    def visible(self, x: Tensor) -> Tensor:
        """The part of an input that lies inside the observed frame."""
        return x


def dot_test(operator: Operator, x: Tensor) -> Tensor:
    """For each member of the batch `x`, |⟨A x, y⟩ − ⟨x, Aᵀ y⟩| / (‖A x‖ ‖y‖) with a random y.

    It is near the precision of `x` if `adjoint` is right.
    """
    image = operator(x)
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(image.shape, generator=generator, dtype=image.dtype).to(image.device)
    mismatch = dot(image, y).flatten() - dot(x, operator.adjoint(y)).flatten()
    return mismatch.abs() / (norm(image) * norm(y)).flatten()
