"""How much memory a method may use, and how to tell that it has run out."""

import torch

_CPU_BUDGET = 2**30


def default_budget(device: torch.device) -> float:
    """Bytes for one image. It ignores what is free now, so that two calls cut the same tiles."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2
    return _CPU_BUDGET


def out_of_memory(error: BaseException) -> bool:
    # The CPU's allocator, cuFFT, cuBLAS, cuSOLVER and cuDNN raise a plain RuntimeError.
    signs = ("out of memory", "not enough memory", "can't allocate memory", "_alloc_failed")
    typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return typed or any(sign in str(error).lower() for sign in signs)
