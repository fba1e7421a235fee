"""Operators that weigh pixels or keep some of them."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.images import Array, as_tensor
from ..core.pixels import fill_holes
from ..core.resampling import keys
from ..core.settings import count
from .base import Operator

_FAINT = 0.02
"""Of the largest weight. Under it a pixel says too little to be a first guess."""


class Diagonal(Operator):
    """Each pixel times a weight: a mask for inpainting, a flat field or vignetting.

    Args:
        weights: They broadcast against a batch `(B, C, H, W)`.

    Examples:
        >>> Diagonal(torch.eye(2))(torch.full((1, 1, 2, 2), 3.0)).flatten()
        tensor([3., 0., 0., 3.])
    """

    weights: Tensor

    def __init__(self, weights: Array) -> None:
        super().__init__()
        if isinstance(weights, nn.Parameter):
            self.weights = weights
        else:
            self.register_buffer("weights", as_tensor(weights, "diagonal"))
        self.is_circulant = self.weights.numel() == 1

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weights.to(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def start(self, observed: Tensor) -> Tensor:
        weights = self.weights.to(observed).expand_as(observed)
        seen = weights.abs() > _FAINT * weights.abs().amax()
        values = observed / weights.where(seen, 1)
        return values if self.is_circulant else fill_holes(values, seen)


class Downsample(Operator):
    """Every so many pixels, from the first: y[i] = x[factor × i]. It does not smooth them.

    Args:
        factor: One for all axes, or one for each.
        shape: The input's size. Give it if that is no multiple, unless a blur comes before.

    Examples:
        >>> Downsample(2)(torch.arange(16.0).view(1, 1, 4, 4)).flatten()
        tensor([ 0.,  2.,  8., 10.])
    """

    def __init__(self, factor: int | Sequence[int], shape: Sequence[int] | None = None) -> None:
        super().__init__()
        self.factors = [
            count("factor", n) for n in (factor if isinstance(factor, Sequence) else [factor])
        ]
        self.input_shape = None if shape is None else tuple(shape)

    def _factors(self, x: Tensor) -> list[int]:
        if len(self.factors) not in (1, x.ndim - 2):
            raise ValueError(f"{len(self.factors)} factors do not suit a batch {tuple(x.shape)}")
        return self.factors * ((x.ndim - 2) // len(self.factors))

    def _lengths(self, y: Tensor) -> Sequence[int]:
        return self.input_shape or [
            n * f for n, f in zip(y.shape[2:], self._factors(y), strict=True)
        ]

    def forward(self, x: Tensor) -> Tensor:
        return x[tuple(slice(None, None, n) for n in (1, 1, *self._factors(x)))]

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(*y.shape[:2], *self._lengths(y))
        self.forward(x).copy_(y)
        return x

    def start(self, observed: Tensor) -> Tensor:
        """By cubic interpolation between the samples."""
        axes = zip(self._factors(observed), self._lengths(observed), strict=True)
        for axis, (factor, length) in enumerate(axes, start=2):
            lines = observed.movedim(axis, -1)
            places = torch.arange(factor, device=lines.device).to(lines) / factor
            weights = keys((places - torch.arange(-1, 3, device=lines.device)[:, None]).abs())
            padded = F.pad(lines.flatten(1, -2), (1, 2), mode="replicate")
            lines = (padded.unfold(2, 4, 1) @ weights).reshape(*lines.shape[:-1], -1)
            observed = lines[..., :length].movedim(-1, axis)
        return observed
