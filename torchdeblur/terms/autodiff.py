"""Derivatives for terms that define only their value."""

from collections.abc import Callable

import torch
from torch import Tensor


def slope(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of the sum of `function`, itself differentiable, in any grad mode."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return slope(function, x.clone())
    gradient: Tensor = torch.func.grad(lambda x: function(x).sum())(x)
    return gradient
