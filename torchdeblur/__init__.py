"""Blind and non-blind image deconvolution as batched, differentiable PyTorch modules.

Names load on first use, so that the command's `--help` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from . import barcodes, benchmark, datasets, files, metrics, operators, psf, terms, transforms  # noqa: F401
    from ._public import *  # noqa: F403
else:
    _SUBMODULES = (
        "barcodes",
        "benchmark",
        "datasets",
        "files",
        "metrics",
        "operators",
        "psf",
        "terms",
        "transforms",
    )

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            public = import_module("._public", __name__)
            if name == "__all__" or name in public.__all__:
                globals()[name] = getattr(public, name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), *_SUBMODULES]
