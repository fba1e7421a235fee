"""A bar that the methods advance as they finish images."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor

from ..solvers.batch import readable

_BAR: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def shown(total: int) -> Iterator[None]:
    """Each of so many images counts by half for its blur, and by half for its restoration."""
    from tqdm.auto import tqdm

    form = "{l_bar}{bar}| {n:.1f}/{total:.0f} images [{elapsed}<{remaining}]"
    with tqdm(total=float(total), desc="deblur", bar_format=form) as bar:
        token = _BAR.set(bar)
        try:
            yield
            bar.update(total - bar.n)
        finally:
            _BAR.reset(token)


def advance(images: Tensor) -> None:
    if readable(images) and (bar := _BAR.get()) is not None:
        bar.update(min(len(images) / 2, bar.total - bar.n))
