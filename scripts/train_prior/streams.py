"""Endless streams of examples, which processes on the CPU make while a GPU trains."""

import random
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

T = TypeVar("T")


class _Endless(IterableDataset):
    def __init__(self, make: Callable[[], object]) -> None:
        self.make = make

    def __iter__(self) -> Iterator:
        while True:
            yield self.make()


def streamed(make: Callable[[], T], workers: int) -> Iterator[T]:
    """Each worker has random numbers of its own. With none, the caller's process works."""
    forked = {"multiprocessing_context": "fork", "in_order": False} if workers else {}
    return iter(DataLoader(_Endless(make), None, num_workers=workers, **forked))


def stacked(make: Callable[[], tuple[Tensor, ...]], count: int) -> list[Tensor]:
    return [torch.stack(parts) for parts in zip(*(make() for _ in range(count)), strict=True)]


def mirrored(planes: list[Tensor]) -> tuple[list[Tensor], bool, int]:
    """At random, and all alike. Also whether they were transposed, and then how often flipped."""
    is_turned, flips = random.random() < 0.5, random.choice([[], [2], [3], [2, 3]])
    return (
        [(x.mT if is_turned else x).flip(flips).contiguous() for x in planes],
        is_turned,
        len(flips),
    )


class Pool:
    """The latest examples, on the device. Each is dearer to make than to learn from."""

    def __init__(self, capacity: int, device: torch.device) -> None:
        self.capacity, self.device, self.count, self.parts = capacity, device, 0, list[Tensor]()

    def add(self, parts: list[Tensor]) -> None:
        self.parts = self.parts or [
            x.new_empty(self.capacity, *x.shape[1:], device=self.device) for x in parts
        ]
        rows = (self.count + torch.arange(len(parts[0]), device=self.device)) % self.capacity
        for kept, new in zip(self.parts, parts, strict=True):
            kept[rows] = new.to(self.device)
        self.count += len(rows)

    def drawn(self, count: int) -> list[Tensor]:
        rows = torch.randint(min(self.count, self.capacity), (count,), device=self.device)
        return [x[rows].float() for x in self.parts]
