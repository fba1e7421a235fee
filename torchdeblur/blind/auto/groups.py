"""The images of a batch part company where their searches differ, and are joined again."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ...solvers.driver import mapped
from ..base import Fit

T = TypeVar("T")


def grouped(keys: Tensor, work: Callable[[slice | Tensor, int], Fit]) -> Fit:
    """`work` on the rows of a batch that share a key, as one fit."""
    values = keys.unique().tolist()
    if len(values) == 1:
        return work(slice(None), int(values[0]))
    groups = [(keys == value).nonzero().flatten() for value in values]
    fits = [work(rows, int(value)) for rows, value in zip(groups, values, strict=True)]
    return Fit.joined(fits, torch.cat(groups).argsort())


def either(condition: Tensor, one: Fit, other: Fit) -> Fit:
    """For each image, `one` where the condition holds, and else the `other`."""
    return grouped(condition, lambda rows, holds: (one if holds else other).rows(rows))


def rows_of(state: T, rows: slice | Tensor) -> T:
    """The same rows of every tensor in a state."""
    return mapped(lambda x: x[rows], state)
