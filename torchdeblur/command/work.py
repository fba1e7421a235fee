"""A process's work: restore each batch while the next one is read and the last one is written."""

import argparse
import errno
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.intake import grouped
from ..files import FileError, Picture, read_pages, write_image
from ..files.atomic import created
from ..files.images import FORMATS, format_of, opened
from ..files.stack import Series
from ..files.stacks import check_room, is_own_format, open_stack, write_stack
from .outcomes import Outcomes, most_doubtful, passing_on_warnings, remark_on
from .page import Page
from .pieces import Pieces, Spool
from .pixels import has_holes, is_a_cameras
from .plan import Batch, Job
from .records import Records
from .report import report
from .restorer import Restored, Restorer
from .saving import save_blur
from .wording import in_flags

_FAILURES = (OSError, RuntimeError, TypeError, ValueError, MemoryError)
_LIGHT = "linear", "measured"
"""What a file may say of its pixels, which a batch must share."""
Loaded = dict[Job, list[Picture] | BaseException]
Results = dict[Job, list[Restored] | BaseException]


class Task(NamedTuple):
    """A batch that was cut short is computed whole, so that it rounds as it would have."""

    batch: Batch
    finished: set[Job]

    def __str__(self) -> str:
        return ", ".join(str(job.source) for job in self.batch.jobs)


@dataclass(frozen=True)
class Work:
    options: argparse.Namespace
    restorer: Restorer
    records: Records
    outcomes: Outcomes
    page: Page | None

    def pending(self, share: list[Batch]) -> list[Task]:
        """What is left to do. The files that are finished already are recorded as skipped.

        Those whose results would replace what must stay are recorded as failed.
        """
        finished = set()
        for job in (job for batch in share for job in batch.jobs):
            finished.add(job)
            try:
                done = self.records.is_done(job)
            except FileError as error:
                self.outcomes.fail(job, str(error))
            else:
                self.skip(job) if done else finished.remove(job)
        tasks = (Task(batch, finished.intersection(batch.jobs)) for batch in share)
        return [task for task in tasks if len(task.finished) < len(task.batch.jobs)]

    def through(self, tasks: list[Task]) -> None:
        pending = [task.batch for task in tasks]
        finished = {job for task in tasks for job in task.finished}
        # Beside a CPU's work, writing would only take a core from it and hold more memory.
        overlap = self.restorer.devices.is_batched
        with ThreadPoolExecutor(1) as writer:
            written = None
            for loaded in self.read_ahead([batch.jobs for batch in pending if not batch.is_stack]):
                with passing_on_warnings(self.outcomes.warn):
                    write = self.pictures(loaded, finished)
                    if written is not None:
                        written.result()
                    written = writer.submit(write) if overlap else write()
                del write
            if written is not None:
                with passing_on_warnings(self.outcomes.warn):
                    written.result()
        for job in (batch.jobs[0] for batch in pending if batch.is_stack):
            with passing_on_warnings(self.outcomes.warn), self.failing(job):
                self.stack(job)

    def skip(self, job: Job) -> None:
        if self.page and not self.page.has(job):
            with suppress(*_FAILURES):
                self.page.add(job, self.preview(job.source), self.preview(job.output), [])
        self.outcomes.record(job, "skipped")

    def preview(self, path: Path) -> Picture:
        with open_stack(path, self.restorer.max_pixels) as stack:
            return self.load(path)[0] if stack is None else stack.read(len(stack) // 2)

    def load(self, path: Path) -> list[Picture]:
        pages = read_pages(path, ndim=self.options.ndim or 2, max_pixels=self.restorer.max_pixels)
        return [self.restorer.masks.on(page, n, len(pages)) for n, page in enumerate(pages)]

    def read_ahead(self, pending: list[list[Job]]) -> Iterator[Loaded]:
        def load(job: Job) -> list[Picture] | BaseException:
            try:
                return self.load(job.source)
            except _FAILURES as error:
                return error

        with ThreadPoolExecutor(1) as reader:
            reads = (
                reader.submit(lambda jobs: {job: load(job) for job in jobs}, batch)
                for batch in pending
            )
            current = next(reads, None)
            while current is not None:
                loaded, current = current.result(), next(reads, None)
                yield loaded

    def pictures(self, loaded: Loaded, finished: set[Job]) -> Callable[[], None]:
        """Restores them, and returns what writes them."""
        start = time.perf_counter()
        results = self.restore({job: p for job, p in loaded.items() if isinstance(p, list)})
        seconds = (time.perf_counter() - start) / len(loaded)
        missing = {job: pages for job, pages in loaded.items() if job not in finished}
        return partial(self.write, missing, results, seconds)

    def write(self, loaded: Loaded, results: Results, seconds: float) -> None:
        for job, pages in loaded.items():
            with self.failing(job):
                if isinstance(pages, BaseException):
                    raise pages
                if isinstance(result := results[job], BaseException):
                    raise result
                write = partial(write_image, job.output, [page.picture for page in result])
                self.finish(job, pages[0], result, seconds, write)

    def restore(self, files: dict[Job, list[Picture]]) -> Results:
        """All together if that works. Otherwise one by one, to find the file at fault."""

        mixed = self.restorer.mixes_sizes and self.restorer.devices.is_batched

        def kind(page: Picture) -> Any:
            shape = page.ndim if mixed and page.ndim == 2 else page.pixels.shape
            return (
                shape,
                page.pixels.dtype,
                has_holes(page),
                is_a_cameras(page),
                *map(page.extras.get, _LIGHT),
            )

        def batch(pages: list[Picture]) -> list[Restored]:
            given = self.restorer.blurs.for_series(Series.of_picture(pages[0]))
            if given.is_paged and len(files) > 1:
                raise ValueError("a blur for each page suits one file at a time")
            return self.restorer(pages, given)

        pages = [page for file in files.values() for page in file]
        try:
            restored = iter(grouped(pages, kind, batch, lambda page: page.pixels.size))
        except _FAILURES as error:
            if len(files) == 1:
                return dict.fromkeys(files, error.with_traceback(None))
            return {job: self.restore({job: file})[job] for job, file in files.items()}
        return {job: [next(restored) for _ in file] for job, file in files.items()}

    def stack(self, job: Job) -> None:
        start = time.perf_counter()
        with (
            open_stack(job.source, self.restorer.max_pixels) as stack,
            Spool(job.output.parent) as spool,
        ):
            if stack is None:
                return self.pictures({job: self.load(job.source)}, set())()
            if stack.mosaic:
                raise ValueError(
                    f"it is a Bayer mosaic ({stack.mosaic}), whose colours would be mixed: "
                    "debayer it first, or if that was done, remove BAYERPAT from its header"
                )
            check_room(job.output, stack)
            alike = is_own_format(job.output, stack)
            if self.options.dtype and alike:
                stack.retype(np.dtype(self.options.dtype))
            first, results = Pieces(stack, self.restorer, spool).restore()
            if stack.others:
                fate = "copied as they are" if alike else "left out, since only FITS holds them"
                self.outcomes.say(f"{job.source}: {fate}: {', '.join(stack.others)}")
            if ".ome" in job.output.suffixes and not stack.is_ome:
                self.outcomes.say(f"{job.output}: it has its input's format, which is not OME")
            write = partial(write_stack, job.output, stack, spool.planes(stack))
            self.finish(job, first, results, time.perf_counter() - start, write)
        return None

    @contextmanager
    def failing(self, job: Job) -> Iterator[None]:
        """A file's failure is recorded, and the run goes on unless the disk is full."""
        try:
            yield
        except _FAILURES as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                with suppress(OSError):
                    self.outcomes.record(job, "failed", error=str(error))
                raise FileError(
                    f"{job.output}: no space is left on the disk; free some and run again"
                ) from None
            cause = in_flags(str(error) or type(error).__name__)
            self.outcomes.fail(job, cause)
            if self.page:
                self.page.add_failure(job, cause)

    def stays(self, job: Job, result: list[Restored]) -> bool:
        """Whether the output is the input, which is then not compressed again."""
        if self.options.dtype or any(page.verdict in (None, "deblurred") for page in result):
            return False
        with opened(job.source) as file:
            return format_of(job.source, file) is FORMATS[job.output.suffix.lower()]

    def finish(
        self,
        job: Job,
        first: Picture,
        result: list[Restored],
        seconds: float,
        write: Callable[..., None],
    ) -> None:
        """The image is written last, so that where it exists all the rest does."""
        page = most_doubtful(result)
        # The records have said that whatever is there may go.
        with self.records.writing(job):
            remarks = [save_blur(job, result) if job.kernel else None]
            if job.report:
                write_image(job.report, report(first, result[0]), overwrite=True)
            if self.page:
                self.page.add(job, first, result[0].picture, result)
            if self.stays(job, result):
                with opened(job.source) as source, created(job.output, overwrite=True) as copy:
                    shutil.copyfileobj(source, copy)
            else:
                write(overwrite=True)
        if clipped := int(sum(own.clipped.sum() for own in result)):
            remarks.append(
                f"warning: {clipped} pixel(s) were clipped to fit {page.picture.pixels.dtype}: "
                "--dtype float32 keeps them"
            )
        remarks.append(f"written as {job.output}" if job.is_converted else None)
        for remark in filter(None, [*remarks, remark_on(result)]):
            self.outcomes.say(f"{job.source}: {remark}")
        found = {name: getattr(page, name) for name in ("confidence", "verdict", "prior", "camera")}
        found |= {"varies": any(own.field is not None for own in result), "clipped": clipped}
        self.outcomes.record(job, "done", seconds=round(seconds, 3), **found)
