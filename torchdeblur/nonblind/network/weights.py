"""The learned prior's weights."""

from os import PathLike
from pathlib import Path

from torch import Tensor

from ...core import weights
from .unet import Network

SHIPPED = Path(__file__).with_name("weights.npz")


def load(path: str | PathLike[str] = SHIPPED) -> Network:
    return weights.load(Network, path)


def shipped(like: Tensor) -> Network:
    return weights.shipped(Network, SHIPPED, like)
