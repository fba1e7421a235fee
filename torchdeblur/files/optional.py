"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any


def library(module: str, package: str, extra: str, what: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"{what} files need {package}: pip install {package}, or torchdeblur[{extra}]"
        ) from None
