"""The size of the blur, from a first estimate on a reduced copy."""

import torch
from torch import Tensor

from ...solvers.batch import peak
from ..islands import without_islands
from ..kernel_step import project
from ..pyramid import RATIO, support
from .tuning import TUNING


def windows_for(shape: tuple[int, ...]) -> list[int]:
    """The windows that an image of this size can fill."""
    return [side for side in TUNING.windows if TUNING.windows_a_side * side <= min(shape)]


def fitting_window(kernel: Tensor, depth: int, choices: list[int]) -> Tensor:
    """For each kernel found at `depth`, the least of the `choices` that holds it at full size."""
    bright = project(kernel, TUNING.probe_floor * peak(kernel))
    ends = support(without_islands(bright, TUNING.probe_island), TUNING.probe_tail)
    extent = torch.stack([last - first + 1 for first, last in ends]).amax(0).flatten()
    needed = TUNING.window_growth * RATIO**depth * extent - TUNING.window_offset
    sides = torch.tensor(choices, device=kernel.device)
    return sides[torch.bucketize(needed, sides[:-1].to(extent))]


def with_room(window: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """A large window that the caller gave, widened as far as the image allows."""
    if max(window) <= TUNING.windows[0]:
        return window
    return tuple(
        max(k, min(int(TUNING.window_room * k), n // TUNING.roomy_windows_a_side) | 1)
        for k, n in zip(window, shape, strict=True)
    )
