"""What can be scored: a name, a module, a function, or saved results."""

import ast
import inspect
import os
import pkgutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..api import deblur, deconvolve, estimate_kernel
from ..blind import ESTIMATORS
from ..blind.base import KernelEstimator
from ..core.images import as_tensor
from ..datasets import Sample, read_tensor
from ..files import read_kernel
from ..files.formats import IMAGE_SUFFIXES
from ..nonblind import METHODS
from ..nonblind.base import Deconvolution


class Answer(NamedTuple):
    """An `image` `(C, H, W)`, a `kernel` `(h, w)`, or both."""

    image: Tensor | None
    kernel: Tensor | None


def resolved(entrant: Any) -> Any:
    """A module for `NAME:OPTION=VALUE`, a function for `module:function`, or a path."""
    if not isinstance(entrant, str):
        return Path(entrant) if isinstance(entrant, os.PathLike) else entrant
    name, *pairs = entrant.split(":")
    if name in ESTIMATORS | METHODS and all("=" in pair for pair in pairs):
        options = {key: _literal(value) for key, _, value in (x.partition("=") for x in pairs)}
        return (ESTIMATORS.get(name) or METHODS[name])(**options)
    if os.path.exists(entrant):
        return Path(entrant)
    if len(pairs) != 1:
        known = ", ".join(dict.fromkeys([*ESTIMATORS, *METHODS]))
        raise ValueError(f"{entrant!r} is no file, no module:function, and none of {known}")
    sys.path += [os.getcwd()] * (os.getcwd() not in sys.path)
    return pkgutil.resolve_name(entrant)


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def answer(entrant: Any, case: Sample, size: int | None, device: torch.device) -> Answer:
    """The sharp image reaches no entrant, and the true kernel only one that takes a kernel."""
    blurred = case.blurred.to(device, copy=True)
    if isinstance(entrant, Path):
        return _read(_saved(entrant, case), case)
    if type(entrant) is ESTIMATORS["auto"]:
        return _read(deblur(blurred, size, entrant), case)
    if isinstance(entrant, KernelEstimator):
        return _read(estimate_kernel(blurred, entrant.kernel_size or size, entrant), case)
    # A network takes a batch.
    blurred = blurred[None] if isinstance(entrant, nn.Module) else blurred
    second = "kernel" if isinstance(entrant, Deconvolution) else _second_argument(entrant)
    if second is None or "size" in second:
        return _read(entrant(blurred, size) if second else entrant(blurred), case)
    if case.kernel is None:
        raise ValueError("this set has no true kernel for a non-blind method")
    kernel = case.kernel.to(device, copy=True)
    is_ours = isinstance(entrant, Deconvolution)
    return _read(
        deconvolve(blurred, kernel, entrant) if is_ours else entrant(blurred, kernel), case
    )


def _second_argument(function: Callable[..., Any]) -> str | None:
    """Its name, if it must be given."""
    call = function.forward if isinstance(function, nn.Module) else function
    given = inspect.signature(call).parameters.values()
    needed = [p.name for p in given if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return needed[1] if needed[1:] else None


def _saved(path: Path, case: Sample) -> Any:
    """Under the case's name, in an archive or a folder."""
    if path.is_file():
        with np.load(path) as archive:
            return archive[case.name]
    folder, name = (path / case.name).parent, Path(case.name).name
    files = sorted(
        own for own in folder.iterdir() if own.stem == name or own.stem.startswith(name + "_")
    )
    if not files:
        raise FileNotFoundError(f"{path} has no result named {case.name}")
    is_picture = files[0].suffix.lower() in IMAGE_SUFFIXES - {".npy"}
    image = read_tensor(files[0], len(case.blurred) == 1) if is_picture else torch.empty(0)
    return image if image.shape == case.blurred.shape else read_kernel(files[0])


def _read(result: Any, case: Sample) -> Answer:
    """What has the picture's size is an image, and what is smaller a kernel."""
    named = [getattr(result, name, None) for name in Answer._fields]
    parts = result if isinstance(result, tuple | list) else [x for x in named if x is not None]
    found, shape = {}, case.blurred.shape
    for part in parts or [result]:
        x = as_tensor(part, "result").detach().cpu().float().squeeze()
        x = x.movedim(2, 0) if x.shape == (*shape[1:], shape[0]) else x
        if not x.isfinite().all():
            raise ValueError("the result holds NaN or infinity")
        if x.shape == case.blurred.squeeze().shape:
            found["image"] = x.reshape(shape)
        elif x.ndim <= 2 and 2 * max(x.shape, default=1) <= max(shape) and (x > 0).any():
            found["kernel"] = (taps := torch.atleast_2d(x).relu()) / taps.sum()
        else:
            raise ValueError(f"a result {tuple(x.shape)} is no image {tuple(shape)} and no kernel")
    return Answer(found.get("image"), found.get("kernel"))
