"""How much memory a method may use, and how to tell that it has run out."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import torch
from torch import Tensor

from ..solvers.batch import is_plain

_CPU_BUDGET = 2**30
_LARGEST_KEPT = 31 * 2**20
"""Bytes. glibc learns to keep blocks of up to 32 MiB."""
_LARGEST_HEAP = 2 * _CPU_BUDGET
"""A tile's arrays leave gaps between them."""
_ARRAYS = 150
"""About the most of an image's size that a method holds at once."""


def default_budget(device: torch.device) -> float:
    """Bytes for one image. It ignores what is free now, so that two calls cut the same tiles."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 2
    return _CPU_BUDGET


@contextmanager
def roomy_heap(images: Tensor) -> Iterator[None]:
    """While it lasts, the arrays that the work on such images frees stay with the process.

    glibc hands the top of its heap back to the system, and faulting those pages in again takes a
    fifth of a solver's time. So the heap is stretched, and its top block held. The blocks are never
    touched, and cost no memory.
    """
    if not (is_plain(images.detach()) and _has_glibc()):
        yield
        return
    count = min(_ARRAYS * images[:1].nbytes, _LARGEST_HEAP) // _LARGEST_KEPT
    top = None
    with suppress(RuntimeError):  # The address space may be limited.
        _block()  # Until it has freed one, glibc maps each large block apart from the heap.
        top = max([_block() for _ in range(count)], key=Tensor.data_ptr, default=None)
    yield
    del top


def _block() -> Tensor:
    return torch.empty(_LARGEST_KEPT, dtype=torch.uint8, device="cpu")


@cache
def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"


def out_of_memory(error: BaseException) -> bool:
    # The CPU's allocator, cuFFT, cuBLAS, cuSOLVER and cuDNN raise a plain RuntimeError.
    signs = ("out of memory", "not enough memory", "can't allocate memory", "_alloc_failed")
    typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return typed or any(sign in str(error).lower() for sign in signs)
