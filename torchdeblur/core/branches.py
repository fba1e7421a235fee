"""Several ways through a batched program, of which each image takes one."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..solvers.batch import along_batch, readable
from ..solvers.driver import mapped
from .kernels import resized_window

T = TypeVar("T")
Rows = slice | Tensor


def branch(condition: Tensor, one: Callable[..., T], other: Callable[..., T], *states: Any) -> T:
    """For each image, `one` of its states where the `condition` holds, and else the `other`.

    Each way runs once, on its own images, at the cost of one read by the host. Where values cannot
    be read, as in compiled code, both run on all the images, which gives the same result. Tensors
    that come out in two sizes are padded about their centres.
    """
    if not readable(condition):
        return either(condition, one(*states), other(*states))
    holds = condition.tolist()
    groups, ways = rows_by_key(holds, condition), (one, other) if holds[0] else (other, one)
    if len(groups) == 1:
        return ways[0](*states)
    parts = (mapped(lambda x, rows=rows: x[rows], states) for rows in groups)
    return reordered([way(*part) for way, part in zip(ways, parts, strict=True)], groups)


def rows_by_key(keys: Sequence[Hashable], like: Tensor) -> list[Rows]:
    """The rows of the images that share each key, in the order in which the keys first occur."""
    groups: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        groups.setdefault(key, []).append(row)
    if len(groups) == 1:
        return [slice(None)]
    return [torch.tensor(rows, device=like.device) for rows in groups.values()]


def reordered(states: Sequence[T], groups: Sequence[Rows]) -> T:
    """The states of those groups of rows as one, in the batch's order."""
    if len(states) == 1:
        return states[0]
    order = torch.cat([rows for rows in groups if isinstance(rows, Tensor)]).argsort()
    return mapped(lambda *parts: torch.cat(_alike(*parts))[order], *states)


def unanimous(condition: Tensor) -> Tensor | bool:
    """A plain bool if the condition `(B,)` is seen to be the same for all images."""
    holds = set(condition.tolist()) if readable(condition) else set()
    return holds.pop() if len(holds) == 1 else condition


def where(condition: Tensor | bool, one: Callable[[], T], other: Callable[[], T]) -> T:
    """As `either`, for states of which a plain bool needs only one to be computed."""
    if isinstance(condition, bool):
        return one() if condition else other()
    return either(condition, one(), other())


def either(condition: Tensor, one: T, other: T) -> T:
    """For each image, the state `one` where the condition holds, and else the `other`."""

    def chosen(*pair: Tensor) -> Tensor:
        first, second = _alike(*pair)
        return first.where(along_batch(condition, first), second)

    return mapped(chosen, one, other)


def _alike(*parts: Tensor) -> list[Tensor]:
    size = [max(sides) for sides in zip(*(x.shape[1:] for x in parts), strict=True)]
    return [x if list(x.shape[1:]) == size else resized_window(x, size) for x in parts]
