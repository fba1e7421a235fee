"""The one way in: a caller's image, batch or list becomes checked batches of tensors."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..solvers.driver import Callback
from .images import Array, Layout, as_batch, refuse_transforms, trusted
from .settings import Configurable

T = TypeVar("T")
R = TypeVar("R")
M = TypeVar("M", bound=Configurable)
_BATCH_VALUES, _LOAD_VALUES = 2**24, 2**26


@dataclass(frozen=True)
class Batch:
    """Images `(B, C, ...)` that run together, and the way back to the caller's form.

    Attributes:
        layouts: One for an image or a batch, or one for each image that came in a list.
        places: For images from a list, where they stand in it.
        length: That list's length.
    """

    images: Tensor
    mask: Tensor | None
    layouts: list[Layout]
    places: list[int] | None = None
    length: int = 1

    def share_of(self, module: M) -> M:
        """The module with its settings for each image cut to this batch."""
        if self.places is None:
            return module
        return module.for_images(torch.tensor(self.places), self.length)

    def items(self) -> Iterator[tuple[Layout, slice]]:
        """For each thing that the caller passed, its layout and its rows of the batch."""
        for row, layout in enumerate(self.layouts):
            yield layout, slice(None) if self.places is None else slice(row, row + 1)

    def watching_images(self, callback: Callback | None) -> Callback | None:
        """A callback that sees images in the caller's form. From a list it sees the batch."""
        return self._watching(callback, self.layouts[0].image)

    def watching_kernels(self, callback: Callback | None) -> Callback | None:
        return self._watching(callback, self.layouts[0].kernel)

    def _watching(self, callback: Callback | None, form: Callable[..., Any]) -> Callback | None:
        if callback is None or self.places is not None:
            return callback
        return lambda done, x: callback(done, form(x))


def take_in(image: Array, mask: Array | None, ndim: int) -> Batch:
    if isinstance(image, Tensor):
        refuse_transforms(image)
    images, layout = as_batch(image, ndim)
    return Batch(*trusted(images, mask, ndim), [layout])


def over_batches(
    given: Array | Sequence[Array],
    mask: Any,
    ndim: int,
    work: Callable[[Batch], Sequence[R]],
    kind: Callable[[int], Hashable] = lambda _: None,
) -> R | list[R]:
    """The result of `work`, which gives one for each of a batch's `items`; for a list, a list.

    A list's images run together if they have the same size and the same `kind` at their places.
    """
    return over_loads(given, mask, ndim, lambda batches: [work(b) for b in batches], kind)


def over_loads(
    given: Array | Sequence[Array],
    mask: Any,
    ndim: int,
    work: Callable[[list[Batch]], Sequence[Sequence[R]]],
    kind: Callable[[int], Hashable] = lambda _: None,
) -> R | list[R]:
    """The same for `work` that takes batches of several sizes at once, as many as fit a load."""
    if not isinstance(given, Sequence) or isinstance(given, str):
        return work([take_in(given, mask, ndim)])[0][0]  # type: ignore[arg-type]
    masks = each(mask, len(given), "masks")
    singles = [_listed(n, image, masks[n], ndim) for n, image in enumerate(given)]

    def key(n: int) -> Hashable:
        images, weights = singles[n].images, singles[n].mask
        return images.shape, images.dtype, images.device, getattr(weights, "shape", None), kind(n)

    def joined(places: list[int]) -> Batch:
        members = [singles[n] for n in places]
        weights = [member.mask for member in members if member.mask is not None]
        images = torch.cat([own.images for own in members]) if members[1:] else members[0].images
        layouts = [member.layouts[0] for member in members]
        return Batch(images, torch.cat(weights) if weights else None, layouts, places, len(singles))

    results: dict[int, R] = {}
    groups = _groups(range(len(singles)), key, lambda n: singles[n].images.numel())
    for load in _loads(groups, [single.images.shape for single in singles]):
        for places, own in zip(load, work([joined(places) for places in load]), strict=True):
            results.update(zip(places, own, strict=True))
    return [results[place] for place in range(len(singles))]


def _loads(groups: list[list[int]], shapes: list[torch.Size]) -> list[list[list[int]]]:
    """Runs of the groups that would still fit a load if each image were padded to the largest."""
    loads: list[list[list[int]]] = []
    for group in sorted(groups, key=lambda places: shapes[places[0]].numel()):
        members = [shapes[n] for places in [*(loads[-1] if loads else []), group] for n in places]
        canvas = math.prod(map(max, zip(*members, strict=True)))
        if loads and len(members) * canvas <= _LOAD_VALUES:
            loads[-1].append(group)
        else:
            loads.append([group])
    return loads


def _listed(place: int, image: Array, mask: Array | None, ndim: int) -> Batch:
    try:
        batch = take_in(image, mask, ndim)
        if batch.layouts[0].batched:
            raise ValueError("a list holds single images, not batches")
    except (TypeError, ValueError) as error:
        raise type(error)(f"item {place} of the list: {error}") from None
    return batch


def grouped(
    items: Sequence[T],
    key: Callable[[T], Hashable],
    work: Callable[[list[T]], Sequence[R]],
    size: Callable[[T], int],
) -> list[R]:
    """The results of `work` on batches of items with equal keys, in the items' order."""
    results: dict[int, R] = {}
    for batch in _groups(items, key, size):
        results.update(zip(batch, work([items[index] for index in batch]), strict=True))
    return [results[index] for index in range(len(items))]


def _groups(
    items: Sequence[T], key: Callable[[T], Hashable], size: Callable[[T], int]
) -> list[list[int]]:
    groups, batches = defaultdict(list), []
    for index, item in enumerate(items):
        groups[key(item)].append(index)
    for indices in groups.values():
        count = max(1, _BATCH_VALUES // max(size(items[indices[0]]), 1))
        batches += [indices[first : first + count] for first in range(0, len(indices), count)]
    return batches


def each(argument: Any, count: int, what: str) -> list[Any]:
    """One for each image: a list of them, or the same for all."""
    listed = isinstance(argument, list | tuple)
    if not (listed and all(x is None or hasattr(x, "shape") or callable(x) for x in argument)):
        return [argument] * count
    if len(argument) != count:
        raise ValueError(f"there are {len(argument)} {what} for {count} images")
    return list(argument)
