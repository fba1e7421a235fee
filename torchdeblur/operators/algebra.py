"""Products, sums, adjoints and stacks of operators, and deepinv's physics as operators."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..solvers.batch import ratio
from .base import Operator, back_projected
from .frame import window


def is_operator(thing: object) -> bool:
    """One of ours, or anything with deepinv's `A` and `A_adjoint`."""
    return hasattr(thing, "A") and hasattr(thing, "A_adjoint")


def as_operator(thing: Any) -> Operator:
    if not is_operator(thing):
        raise TypeError(f"a {type(thing).__name__} is neither an Operator nor a linear physics")
    return thing if isinstance(thing, Operator) else Physics(thing)


class Physics(Operator):
    """A deepinv `LinearPhysics`, without its noise."""

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)

    def start(self, observed: Tensor) -> Tensor:
        return back_projected(self, observed)


class Product(Operator):
    """(A B) x = A (B x), for the `outer` A and the `inner` B."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.input_shape = inner.input_shape
        self.is_circulant = outer.is_circulant and inner.is_circulant

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self._fitted(self.outer.adjoint(y)))

    def start(self, observed: Tensor) -> Tensor:
        return self.inner.start(self._fitted(self.outer.start(observed)))

    def visible(self, x: Tensor) -> Tensor:
        x = self.inner.visible(x)
        return self.outer.visible(x) if x.shape[2:] == self.outer.input_shape else x

    def _fitted(self, x: Tensor) -> Tensor:
        """Sampling cannot tell from its output by how much its input missed a multiple."""
        frame = getattr(self.inner, "frame", None)
        if frame is None or self.outer.input_shape or x.shape[2:] == frame.shape:
            return x
        excess = [n - wanted for n, wanted in zip(x.shape[2:], frame.shape, strict=True)]
        return window(x, frame.shape) if min(excess) >= 0 and max(excess) < 16 else x


class Adjoint(Operator):
    """Aᵀ, for the `operator` A."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator, self.is_circulant = operator, operator.is_circulant

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    @property
    def T(self) -> Operator:
        return self.operator


class _Several(Operator):
    """They share one input. Where their margins differ, it has the widest, and each its middle."""

    def __init__(self, operators: Sequence[Any]) -> None:
        super().__init__()
        if not operators:
            raise ValueError("there must be at least one operator")
        self.parts: Any = nn.ModuleList(map(as_operator, operators))
        self.is_circulant = all(part.is_circulant for part in self.parts)
        shapes = [part.input_shape for part in self.parts if part.input_shape]
        self.input_shape = tuple(map(max, zip(*shapes, strict=True))) or None
        # A margin of k − 1 pixels has (k − 1) // 2 of them in front.
        self.margins = [self._margins(as_operator(part)) for part in self.parts]

    def _margins(self, part: Operator) -> list[int]:
        if not (self.input_shape and part.input_shape) or part.input_shape == self.input_shape:
            return []
        seen = part.visible(torch.empty(1, 1, *part.input_shape, device="meta")).shape[2:]
        margins: list[int] = []
        for whole, own, n in zip(self.input_shape, part.input_shape, seen, strict=True):
            before = (whole - n) // 2 - (own - n) // 2
            margins = [before, whole - own - before, *margins]
        return margins

    def _inputs(self, x: Tensor) -> list[Tensor]:
        return [F.pad(x, [-n for n in margins]) if margins else x for margins in self.margins]

    def _each(self, x: Tensor) -> list[Tensor]:
        images = [part(own) for part, own in zip(self.parts, self._inputs(x), strict=True)]
        if len(shapes := {tuple(image.shape) for image in images}) > 1:
            raise ValueError(f"the operators give different shapes: {sorted(shapes)}")
        return images

    def _summed(self, images: Sequence[Tensor], mode: str = "constant") -> Tensor:
        pairs = zip(images, self.margins, strict=True)
        first, *others = (F.pad(x, margins, mode) if margins else x for x, margins in pairs)
        return sum(others, first)

    def visible(self, x: Tensor) -> Tensor:
        return self.parts[0].visible(self._inputs(x)[0])


class Sum(_Several):
    """(A + B) x = A x + B x."""

    def __init__(self, *operators: Operator) -> None:
        super().__init__(operators)

    def forward(self, x: Tensor) -> Tensor:
        first, *others = self._each(x)
        return sum(others, first)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._summed([part.adjoint(y) for part in self.parts])

    def start(self, observed: Tensor) -> Tensor:
        guess = self._summed([part.start(observed) for part in self.parts], "replicate")
        image, axes = self(guess), tuple(range(1, observed.ndim))
        fit = ratio((image * observed).sum(axes, True), image.square().sum(axes, True))
        return guess * fit[: len(guess)]


class Stack(_Several):
    """One scene through several operators, as in a burst: x ↦ (A₁ x, …, A_N x).

    The frames follow each other along the batch's axis, so `(B, C, H, W)` gives `(N B, C, h, w)`.

    Args:
        operators: They take one image, and give frames of one size.

    Examples:
        >>> from torchdeblur.operators import Blur
        >>> blurs = [Blur(torch.ones(n, n) / n**2, (8, 8)) for n in (3, 5)]
        >>> Stack(blurs)(torch.ones(1, 3, 12, 12)).shape
        torch.Size([2, 3, 8, 8])
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        super().__init__(list(operators))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat(self._each(x))

    def _frames(self, y: Tensor) -> Any:
        if y.shape[0] % len(self.parts):
            raise ValueError(f"{len(self.parts)} operators do not give {y.shape[0]} frames")
        return zip(self.parts, y.chunk(len(self.parts)), strict=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._summed([part.adjoint(frame) for part, frame in self._frames(y)])

    def start(self, observed: Tensor) -> Tensor:
        guesses = [part.start(frame) for part, frame in self._frames(observed)]
        return self._summed(guesses, "replicate") / len(guesses)
