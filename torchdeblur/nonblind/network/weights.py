"""The learned prior's weights."""

from copy import deepcopy
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from ...core import weights
from .unet import Network

SHIPPED = Path(__file__).with_name("weights.npz")


def load(path: str | PathLike[str] | None = None) -> Network:
    """A network of the caller's own. The shipped one is copied, which is quicker than reading."""
    if path is None:
        return deepcopy(shipped(torch.empty(0, dtype=torch.float32, device="cpu")))
    return weights.load(Network, path)


def shipped(like: Tensor) -> Network:
    return weights.shipped(Network, SHIPPED, like)
