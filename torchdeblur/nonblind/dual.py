"""The dual problem of maximum entropy on the mean."""

from torch import Tensor

from ..core.names import named
from ..core.settings import Configurable, Setting, resolve
from ..operators.base import Operator
from ..solvers.autodiff import slope
from ..solvers.batch import dot, epsilon
from ..terms.priors import PRIORS, Prior


class MEMDual(Configurable):
    """The objective that `MEM` minimises, as a module of the dual variable λ (Rioux et al.).

        ‖λ‖² / 2α − ⟨b, λ⟩ + log M(Cᵀλ)

    This is their eq. 16 with its sign changed: b is the blurred image, C the blur and M the
    prior's moment-generating function. It is smooth and convex, so any optimiser can minimise it
    by autograd. `image` then gives the restored image. Nothing is rescaled or measured here.

    Args:
        observed: b, a batch `(B, C, H, W)` with white at one. λ has the same shape.
        blur: C, an operator that gives such a batch.
        prior: A module or a name, as for `MEM`.
        fidelity: α, which is about the reciprocal of the noise's variance.
        mask: Each pixel's weight in the error, from 0 to 1.

    Examples:
        >>> import torch, torchdeblur as td
        >>> blur = td.operators.Blur(torch.ones(3, 3) / 9, (8, 8))
        >>> dual = td.MEMDual(torch.rand(1, 1, 8, 8), blur, fidelity=100)
        >>> multipliers = torch.zeros(1, 1, 8, 8, requires_grad=True)
        >>> dual(multipliers).backward()
        >>> dual.image(multipliers).shape
        torch.Size([1, 1, 10, 10])
    """

    fidelity: Setting
    observed: Tensor
    trust: Tensor | None

    def __init__(
        self,
        observed: Tensor,
        blur: Operator,
        prior: str | Prior = "uniform",
        fidelity: Setting = 1e4,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__()
        if not (
            isinstance(observed, Tensor) and observed.is_floating_point() and observed.ndim > 3
        ):
            raise TypeError("observed must be a tensor of floats, (B, C, H, W)")
        if not isinstance(blur, Operator):
            raise TypeError("the blur must be an operator, such as Blur(kernel, (H, W))")
        self.blur, self.prior = blur, named("prior", prior, PRIORS, Prior)
        self.configure(above=0, fidelity=fidelity)
        self.register_buffer("observed", observed)
        # A mask scales the rows of C and b by its square root.
        trust = None if mask is None else (mask.to(observed) + epsilon(observed) ** 2).sqrt()
        self.register_buffer("trust", trust)

    def forward(self, dual: Tensor) -> Tensor:
        """The objective of each image, `(B,)`. It is not finite outside the prior's domain."""
        quadratic = dot(dual, dual / (2 * self._alpha()) - self._trusted(self.observed))
        return quadratic.flatten() + self.prior(self._tilt(dual)).reshape(len(dual), -1).sum(1)

    def image(self, dual: Tensor) -> Tensor:
        """The image that belongs to λ, which is ∇log M(Cᵀλ). It has the blur's input shape."""
        return self.prior.mean(self._tilt(dual))

    def gradient(self, dual: Tensor) -> Tensor:
        """The objective's gradient by autograd, in any grad mode. NaN outside the domain."""
        return slope(self, dual, strict=True)

    def _alpha(self) -> Tensor:
        return resolve(self.fidelity, self.observed)

    def _trusted(self, y: Tensor) -> Tensor:
        return y if self.trust is None else y * self.trust

    def _tilt(self, dual: Tensor) -> Tensor:
        return self.blur.adjoint(self._trusted(dual))
