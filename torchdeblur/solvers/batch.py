"""Arithmetic that keeps the members of a batch apart."""

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def _inner_axes(x: Tensor) -> tuple[int, ...]:
    return tuple(range(1, x.ndim))


def total(x: Tensor) -> Tensor:
    """Each member's sum, shaped to broadcast against `x`."""
    return x.sum(_inner_axes(x), keepdim=True)


def mean(x: Tensor) -> Tensor:
    return x.mean(_inner_axes(x), keepdim=True)


def median(x: Tensor, chosen: Tensor) -> Tensor:
    """The lower one of the `chosen` entries, or zero if there are none."""
    x, chosen = torch.broadcast_tensors(x, chosen)
    values, count = x.flatten(1), chosen.flatten(1).sum(1, True)
    # Torch's own is faster than a sort, but deterministic only on a CPU.
    if x.is_cpu and readable(x):
        middle = values.masked_fill(~chosen.flatten(1), torch.nan).nanmedian(1).values
    else:
        ordered = values.masked_fill(~chosen.flatten(1), torch.inf).sort(1).values
        middle = ordered.gather(1, (count - 1).clamp_min(0) // 2)
    return along_batch(middle.flatten().where(count.flatten() > 0, 0), x)


def peak(x: Tensor) -> Tensor:
    return x.amax(_inner_axes(x), keepdim=True)


def magnitude(x: Tensor) -> Tensor:
    """Each member's largest absolute value, without a copy of `x`."""
    return torch.maximum(peak(x), -x.amin(_inner_axes(x), keepdim=True))


def dot(a: Tensor, b: Tensor) -> Tensor:
    return total(a * b)


def norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=_inner_axes(x), keepdim=True)


def along_batch(values: Tensor, like: Tensor) -> Tensor:
    """One value a member, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def epsilon(x: Tensor) -> float:
    return torch.finfo(x.dtype).eps


def negligible(x: Tensor) -> float:
    """The size under which a denominator counts as zero."""
    return torch.finfo(x.dtype).tiny ** 0.75


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero with a finite gradient where the denominator vanishes."""
    vanishing = denominator.abs() <= negligible(denominator)
    return numerator / denominator.masked_fill(vanishing, torch.inf)


def readable(x: Tensor) -> bool:
    """Whether Python may branch on the values: not while compiling, nor on shape-only tensors."""
    return not (torch.compiler.is_compiling() or x.is_meta or isinstance(x, FakeTensor))


def is_plain(x: Tensor) -> bool:
    """Whether it is mere numbers in a CPU's memory, which no gradient, trace or map follows."""
    if not (readable(x) and x.is_cpu) or (x.requires_grad and torch.is_grad_enabled()):
        return False
    mapped = torch._C._functorch.is_functorch_wrapped_tensor(x) or torch.jit.is_tracing()
    return not mapped and torch.autograd.forward_ad.unpack_dual(x).tangent is None


def signs_like(like: Tensor) -> Tensor:
    """White noise of ±1 from a hash of each pixel's number, the same on every device."""
    bits = torch.arange(like.numel(), device=like.device).view(like.shape)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * 0x45D9F3B & 0xFFFFFFFF
    return (bits >> 30 & 2).to(like) - 1
