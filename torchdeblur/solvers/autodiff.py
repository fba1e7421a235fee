"""Derivatives of terms and operators that define only their value."""

from collections.abc import Callable

import torch
from torch import Tensor

from .batch import along_batch

Function = Callable[[Tensor], Tensor]


def slope(function: Function, x: Tensor, strict: bool = False) -> Tensor:
    """The gradient of the sum of `function`, itself differentiable, in any grad mode.

    If `strict`, the function has a value for each member of the batch, and a member whose value is
    not finite gets NaN: the derivative of a logarithm alone would not show that it left its domain.
    """
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            return slope(function, x.clone(), strict)

    def summed(x: Tensor) -> tuple[Tensor, Tensor]:
        values = function(x)
        return values.sum(), values.detach()

    try:
        gradient, values = torch.func.grad(summed, has_aux=True)(x)
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):
            raise
        # Under a checkpoint, which torch.func refuses.
        x = x if x.requires_grad else x.detach().requires_grad_()
        with torch.enable_grad():
            total, values = summed(x)
        (gradient,) = torch.autograd.grad(total, x, create_graph=torch.is_grad_enabled())
    return gradient + along_batch(0 * values, x) if strict else gradient
