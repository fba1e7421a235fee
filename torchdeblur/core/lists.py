"""Lists of images of mixed sizes, of which those of one size run as a batch."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .images import Array, Layout, as_batch, trusted

T = TypeVar("T")
R = TypeVar("R")
_BATCH_VALUES = 2**24


def grouped(
    items: Sequence[T],
    key: Callable[[T], Hashable],
    work: Callable[[list[T]], Sequence[R]],
    size: Callable[[T], int],
) -> list[R]:
    """The results of `work` on batches of items with equal keys, in the items' order."""
    groups = defaultdict(list)
    results: dict[int, R] = {}
    for index, item in enumerate(items):
        groups[key(item)].append(index)
    for indices in groups.values():
        count = max(1, _BATCH_VALUES // max(size(items[indices[0]]), 1))
        for first in range(0, len(indices), count):
            batch = indices[first : first + count]
            results.update(zip(batch, work([items[index] for index in batch]), strict=True))
    return [results[index] for index in range(len(items))]


def is_list(images: object) -> bool:
    return isinstance(images, list | tuple) and all(
        x is None or hasattr(x, "shape") for x in images
    )


def each(argument: Any, count: int, what: str) -> list[Any]:
    """One for each image: a list of them, or the same for all."""
    if not is_list(argument):
        return [argument] * count
    if len(argument) != count:
        raise ValueError(f"there are {len(argument)} {what} for {count} images")
    return list(argument)


def over_list(
    images: Sequence[Array],
    mask: Any,
    ndim: int,
    work: Callable[[Tensor, Tensor | None, list[int], list[Layout]], Sequence[R]],
    kinds: Sequence[Hashable] | None = None,
) -> list[R]:
    """Call `work` with each batch, its mask, and its images' places and layouts in the list."""
    batches, layouts, masks = [], [], []
    for index, (image, own) in enumerate(
        zip(images, each(mask, len(images), "masks"), strict=True)
    ):
        try:
            batch, layout = as_batch(image, ndim)
            if layout.batched:
                raise ValueError("a list holds single images, not batches")
            batch, weights = trusted(batch, own, ndim)
        except (TypeError, ValueError) as error:
            raise type(error)(f"item {index} of the list: {error}") from None
        batches.append(batch)
        layouts.append(layout)
        masks.append(weights)

    def key(n: int) -> Hashable:
        return (
            batches[n].shape,
            batches[n].dtype,
            batches[n].device,
            getattr(masks[n], "shape", None),
            kinds and kinds[n],
        )

    def run(places: list[int]) -> Sequence[R]:
        given = [m for n in places if (m := masks[n]) is not None]
        return work(
            torch.cat([batches[n] for n in places]),
            torch.cat(given) if given else None,
            places,
            [layouts[n] for n in places],
        )

    return grouped(range(len(images)), key, run, lambda n: batches[n].numel())
