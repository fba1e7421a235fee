"""Removal of the specks that noise leaves around a kernel."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .kernel_step import project


def without_islands(kernel: Tensor, least: float | Tensor) -> Tensor:
    """Drop each connected group of taps that holds less than the share `least` of the whole."""
    return project(kernel * connected(kernel, least, 2 * kernel[0].numel().bit_length()))


def connected(kernel: Tensor, least: float | Tensor, rounds: int) -> Tensor:
    """Whether each tap is in the largest connected group, or in one with the share `least`.

    A gap of one pixel does not part a group, since a faint path is often broken. With too few
    `rounds` a winding path may count as several.
    """
    taps = kernel.detach()
    size, occupied = taps[0].numel(), F.max_pool2d((taps > 0).to(taps), 2, 1, 1)[..., 1:, 1:]
    labels = torch.arange(size, device=taps.device).view(taps.shape[1:]) * occupied
    # Each tap takes its neighbours' highest label, then that label's own: paths halve each round.
    for _ in range(rounds):
        labels = (F.max_pool2d(labels, 3, 1, 1) * occupied).flatten(1)
        labels = labels.gather(1, labels.long()).view_as(taps)
    labels = labels.flatten(1).long()
    masses = torch.zeros_like(taps).flatten(1).scatter_add(1, labels, taps.flatten(1))
    bar = masses.amax(1).view(-1, 1, 1, 1).clamp_max(least)
    return masses.gather(1, labels).view_as(taps) >= bar
