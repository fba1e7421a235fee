"""A network's weights as a NumPy archive, which is never unpickled."""

import zipfile
from functools import cache
from os import PathLike
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..solvers.batch import readable
from .casting import cast_like

N = TypeVar("N", bound=nn.Module)
FORMAT_VERSION = 1
CREDIT = (
    "Trained on the gb82 pictures of Gianni Rosato (CC0), on pictures of CLIC 2025 (Unsplash "
    "licence), and on generated ones."
)


def save(network: nn.Module, file: IO[bytes], credit: str = CREDIT) -> None:
    """Write `version`, `credit` and each parameter, the convolutions in half precision."""
    arrays = {
        name: value.to("cpu", torch.float16 if value.ndim == 4 else torch.float32).numpy()
        for name, value in network.state_dict().items()
    }
    np.savez(file, allow_pickle=False, version=FORMAT_VERSION, credit=credit, **arrays)


def load(kind: type[N], path: str | PathLike[str]) -> N:
    with torch.device("meta"):
        network = kind()
    try:
        with np.load(path, allow_pickle=False) as archive:
            version = int(archive["version"])
            if version == FORMAT_VERSION:
                state = {k: torch.from_numpy(archive[k]).float() for k in network.state_dict()}
                network.load_state_dict(state, assign=True)
                return network
    except (KeyError, TypeError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} does not hold this network's weights: {error}") from None
    raise ValueError(f"{path} has format version {version}: upgrade torchdeblur to read it")


def shipped(kind: type[N], path: Path, like: Tensor) -> N:
    """The shipped network, on that device and in that type. It is shared, so do not change it."""
    if not readable(like):
        return cast_like(load(kind, path).requires_grad_(False), like)
    return _shared(kind, path, like.device, like.dtype)  # type: ignore[arg-type]


@cache
@torch.inference_mode(False)
def _shared(kind: type[N], path: Path, device: torch.device, dtype: torch.dtype) -> N:
    return load(kind, path).requires_grad_(False).to(device, dtype)
