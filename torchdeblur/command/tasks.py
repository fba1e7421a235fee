"""Which files go through together, from their headers."""

import math
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

from ..files.formats import open_stack
from ..files.picture import FileError
from ..files.stack import Pages
from .plan import Job

_BATCH_FILES, _BATCH_PIXELS = 16, 2**21
_LOAD_FILES, _LOAD_PIXELS = 64, 2**25
"""The same for a GPU, where pictures of any sizes go through together."""


class Task(NamedTuple):
    """Pictures that go through together, or one stack. A file that fails to open counts as one.

    Those that are `finished` are computed too, so that the rest round as they would have.
    """

    jobs: list[Job]
    is_stack: bool = False
    finished: frozenset[Job] = frozenset()


def batch_length(pixels: int) -> int:
    """How many pictures of this size go through together."""
    return max(1, min(_BATCH_FILES, _BATCH_PIXELS // (1 + pixels)))


def tasks_for(jobs: list[Job], max_pixels: int, mixed: bool) -> list[Task]:
    """Files of one size together, or of `mixed` sizes. Every run and rank cuts alike."""
    groups, pixels = defaultdict(list), {}
    for job in jobs:
        with suppress(FileError), open_stack(job.source, max_pixels) as stack:
            if isinstance(stack, Pages):
                pixels[job] = sum(own.pixels for own in stack.series)
                groups[tuple(own.plane for own in stack.series)].append(job)
    tasks = [Task([job], is_stack=True) for job in jobs if job not in pixels]
    for group in () if mixed else groups.values():
        size = batch_length(pixels[group[0]])
        tasks += [Task(group[first : first + size]) for first in range(0, len(group), size)]
    for job in sorted(pixels, key=pixels.__getitem__) if mixed else ():
        count = len(tasks[-1].jobs) + 1 if tasks and not tasks[-1].is_stack else math.inf
        if count > _LOAD_FILES or count * pixels[job] > _LOAD_PIXELS:
            tasks.append(Task([]))
        tasks[-1].jobs.append(job)
    return tasks
