"""A module follows its input's device and precision, without being changed."""

from typing import TypeVar

from torch import Tensor, nn

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def cast_like(module: ModuleT, like: Tensor) -> ModuleT:
    """A view whose tensors were copied once, if they had to be. Gradients reach the module."""
    first = next(iter([*module.parameters(), *module.buffers()]), like)
    if (first.dtype, first.device) == (like.dtype, like.device):
        return module
    view = object.__new__(type(module))
    vars(view).update(vars(module))
    for kind in "_parameters", "_buffers":
        vars(view)[kind] = {
            k: x if x is None else x.to(like) for k, x in vars(module)[kind].items()
        }
    vars(view)["_modules"] = {k: cast_like(child, like) for k, child in module.named_children()}
    return view
