"""What every linear operator offers."""

from __future__ import annotations

from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from ..core.pixels import fill_holes
from ..solvers.autodiff import slope
from ..solvers.batch import dot, norm, peak, ratio
from ..solvers.cg import conjugate_gradients
from ..solvers.driver import Loop

_SEEN = 0.02
"""A pixel is seen if the data weigh it by this share of the most."""


class Operator(nn.Module):
    """A linear map on batches `(B, C, ...)`. A subclass needs only `forward`.

    Its `adjoint` then comes from autograd. If it changes the size, it sets `input_shape`, unless
    it is called once before it is used. One that models a blur and whose input is larger than the
    frame also overrides `start` and `visible`.

    Operators combine as matrices do: `A @ B`, `A + B`, `A - B`, `2 * A` and `A.T`. They have the
    methods of a deepinv physics too.

    Attributes:
        input_shape: The size of the images that it takes, or None if that follows from the data.
        is_circulant: Whether it is a circular convolution, which one FFT diagonalises.

    Examples:
        >>> from torchdeblur.operators import Blur, Downsample
        >>> H = Downsample(2) @ Blur(torch.ones(3, 3) / 9, (8, 8), "circular")
        >>> H.T(H(torch.ones(1, 1, 8, 8))).shape
        torch.Size([1, 1, 8, 8])
    """

    input_shape: tuple[int, ...] | None = None
    is_circulant = False
    _last_input: tuple[int, ...] | None = None

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self, x: Tensor, *arguments: Any, **options: Any) -> Tensor:
        y = super().__call__(x, *arguments, **options)
        if type(self).adjoint is Operator.adjoint and x.shape[1:] != y.shape[1:]:
            self._last_input = tuple(x.shape[1:])
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀ y, which is the gradient of ⟨A x, y⟩."""
        shape = (y.shape[1], *self.input_shape) if self.input_shape else self._last_input

        def product(x: Tensor) -> Tensor:
            if (image := self.forward(x)).shape != y.shape:
                raise ValueError(
                    f"{type(self).__name__} does not give {tuple(y.shape)} from {tuple(x.shape)}: "
                    "set its input_shape, or define its adjoint"
                )
            return image * (y.clone() if y.is_inference() else y)

        return slope(product, y.new_zeros(y.shape[0], *shape or y.shape[1:]))

    def start(self, observed: Tensor) -> Tensor:
        """A first guess at the input that gave `observed`."""
        back = self.adjoint(observed)
        return observed if back.shape == observed.shape else back_projected(self, observed)

    def visible(self, x: Tensor) -> Tensor:
        """The part of an input that lies inside the observed frame."""
        return x

    def __matmul__(self, other: Any) -> Any:
        from .algebra import Product, as_operator

        return self(other) if isinstance(other, Tensor) else Product(self, as_operator(other))

    def __rmatmul__(self, other: Any) -> Operator:
        from .algebra import as_operator

        return as_operator(other) @ self

    def __add__(self, other: Any) -> Operator:
        from .algebra import Sum, as_operator

        return Sum(self, as_operator(other))

    def __sub__(self, other: Any) -> Operator:
        from .algebra import as_operator

        return self + -as_operator(other)

    def __mul__(self, factor: float | Tensor) -> Operator:
        from .sampling import Diagonal

        if not (isinstance(factor, Real) or (isinstance(factor, Tensor) and factor.numel() == 1)):
            raise TypeError("an operator is scaled by one number: use @ and Diagonal for more")
        return Diagonal(factor if isinstance(factor, Tensor) else torch.tensor(factor)) @ self

    __rmul__ = __mul__

    def __truediv__(self, divisor: float | Tensor) -> Operator:
        return self * (1 / divisor)

    def __neg__(self) -> Operator:
        return self * -1.0

    @property
    def T(self) -> Operator:
        """The adjoint as an operator."""
        from .algebra import Adjoint

        return Adjoint(self)

    # deepinv's names

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self.adjoint(y)

    def A_vjp(self, x: Tensor, v: Tensor) -> Tensor:
        return self.adjoint(v)

    def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
        return self.adjoint(self(x))

    def A_dagger(self, y: Tensor, **_: Any) -> Tensor:
        return self.prox_l2(self.start(y), y, 1e6)

    def prox_l2(self, z: Tensor, y: Tensor, gamma: float | Tensor, **_: Any) -> Tensor:
        """The x that minimises γ ‖A x − y‖² + ‖x − z‖², by conjugate gradients."""
        target, loop = gamma * self.adjoint(y) + z, Loop(100, 1e-5)
        return conjugate_gradients(lambda x: gamma * self.A_adjoint_A(x) + x, target, loop, z)[0]

    def to_deepinv(self, **options: Any) -> Any:
        """As a `LinearPhysics`, for those parts of deepinv that ask for one, or add noise."""
        from deepinv.physics import LinearPhysics

        physics = LinearPhysics(self.A, self.A_adjoint, **options)
        physics.operator = self
        return physics


def back_projected(operator: Operator, observed: Tensor) -> Tensor:
    """Aᵀ y / AᵀA 1, filled in where nothing is seen; or if that fits worse, a multiple of Aᵀ y."""
    back = operator.adjoint(observed)
    coverage = operator.A_adjoint_A(torch.ones_like(back))
    seen = coverage > _SEEN * peak(coverage.abs())
    level = fill_holes(back / coverage.where(seen, 1), seen)
    image = operator(back)
    scale = ratio(dot(image, observed), dot(image, image))
    errors = (norm(y - observed).flatten() for y in (operator(level), scale * image))
    # A sampled picture fits its samples in either form, so the first is granted much.
    smooth = next(errors) <= next(errors) + 0.3 * norm(observed).flatten()
    smooth, scale = (x.view(-1, *[1] * (back.ndim - 1))[: len(back)] for x in (smooth, scale))
    return level.where(smooth, scale * back)


def dot_test(operator: Operator, x: Tensor) -> Tensor:
    """For each member of the batch `x`, |⟨A x, y⟩ − ⟨x, Aᵀ y⟩| / (‖A x‖ ‖y‖) with a random y.

    It is near the precision of `x` if `adjoint` is right.
    """
    image = operator(x)
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(image.shape, generator=generator, dtype=image.dtype).to(image.device)
    back, image, y = (
        operator.adjoint(y),
        frames_as_channels(image, len(x)),
        frames_as_channels(y, len(x)),
    )
    mismatch = dot(image, y).flatten() - dot(x, back).flatten()
    return mismatch.abs() / (norm(image) * norm(y)).flatten()


def frames_as_channels(frames: Tensor, batch: int) -> Tensor:
    """From a stack's `(N B, C, ...)` to `(B, N C, ...)`, so that each image has its own frames."""
    return frames.unflatten(0, (-1, batch)).transpose(0, 1).flatten(1, 2)
