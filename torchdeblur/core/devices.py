"""The device that a process works on."""

import os
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch

from .cache import cuts
from .memory import out_of_memory

T = TypeVar("T")


def choose_device(name: str | None, local_rank: int) -> torch.device:
    """The one that is named, or else this rank's CUDA device if it works, or else the CPU."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", local_rank % max(torch.cuda.device_count(), 1))
        # An old card is listed, and holds tensors, but has no code to compute with them.
        torch.ones(1, device=device).add(1).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        if name is not None:
            raise ValueError(f"cannot use the device {name!r}: {cause}") from None
        warnings.warn(f"the CPU takes over from a GPU that cannot be used: {cause}", stacklevel=1)
        return torch.device("cpu")
    return device


def own_device(name: str) -> torch.device:
    """Under `torchrun`, "cuda" is this rank's GPU."""
    device = choose_device(name, int(os.environ.get("LOCAL_RANK", 0)))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


class Devices:
    """Unless one is named, an Apple GPU comes first, for as long as it has every operation.

    Which ones it lacks depends on torch's release, the method and the file, so it is simply tried.
    """

    def __init__(self, name: str | None, local_rank: int) -> None:
        self.sure = choose_device(name, local_rank)
        self.tries_apple = name is None and torch.backends.mps.is_available()

    @property
    def is_batched(self) -> bool:
        """Whether the work runs as on a GPU, and so gains by large batches and by early reading."""
        return self.tries_apple or not cuts(torch.empty(0, device=self.sure))

    def run(self, work: Callable[[torch.device], T]) -> T:
        if not self.tries_apple:
            return work(self.sure)
        try:
            return work(torch.device("mps"))
        except (RuntimeError, TypeError) as error:
            cause = str(error).partition("\n")[0]
            # A file may be too large for it, or in double precision, and the next one not.
            just_this_file = out_of_memory(error) or "float64" in cause
        # If this fails too, the fault is the file's.
        result, self.tries_apple = work(self.sure), just_this_file
        warnings.warn(f"the CPU takes over from the Apple GPU: {cause}", stacklevel=1)
        return result
