"""How much memory a method may use, and how to tell that it has run out."""

from functools import cache

import torch

_CPU_BUDGET = 2**30
_LARGEST_KEPT = 31 * 2**20
"""Bytes. glibc learns to keep blocks of up to 32 MiB."""


def default_budget(device: torch.device) -> float:
    """Bytes for one image. It ignores what is free now, so that two calls cut the same tiles."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2
    return _CPU_BUDGET


@cache
def settle_heap() -> None:
    """Free one large block, as most programs soon do.

    Until then glibc hands each freed array back to the system, and faulting its pages in again
    takes a fifth of a solver's time. The block is never touched, so it costs no memory.
    """
    torch.empty(_LARGEST_KEPT, dtype=torch.uint8, device="cpu")


def out_of_memory(error: BaseException) -> bool:
    # The CPU's allocator, cuFFT, cuBLAS, cuSOLVER and cuDNN raise a plain RuntimeError.
    signs = ("out of memory", "not enough memory", "can't allocate memory", "_alloc_failed")
    typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return typed or any(sign in str(error).lower() for sign in signs)
