"""A process's work: restore each batch while the next one is read and the last one is written."""

import argparse
import errno
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.intake import grouped
from ..core.names import IN_COMMAND
from ..files import FileError, Picture, read_pages, write_image
from ..files.fitting import fitted, stripped
from ..files.formats import HEIC, open_stack, to_write
from ..files.images import check_room
from ..files.stack import Pages, Series, Stack
from ..sheet import sheet_of
from .outcomes import Outcomes, most_doubtful, passing_on_warnings, remark_on
from .output import Output, Results
from .page import Page
from .pieces import Pieces, Spool
from .pixels import has_holes, is_a_cameras
from .plan import Job
from .records import Records
from .report import shown
from .restorer import Restored, Restorer
from .saving import check_blur, save_blur
from .tasks import Task

_FAILURES = (OSError, RuntimeError, TypeError, ValueError, MemoryError)
Files = dict[Job, Any]
"""Each one's pages or their results, or else its error."""


@dataclass(frozen=True)
class Work:
    options: argparse.Namespace
    restorer: Restorer
    records: Records
    outcomes: Outcomes
    page: Page | None

    def pending(self, share: list[Task]) -> list[Task]:
        """What is left to do. The other files are recorded as skipped, or as failed."""
        finished = {job for task in share for job in task.jobs}
        for job in (job for task in share for job in task.jobs):
            with self.failing(job, on_page=False):
                self.skip(job) if self.records.is_done(job) else finished.remove(job)
        tasks = (task._replace(finished=frozenset(task.jobs) & finished) for task in share)
        return [task for task in tasks if len(task.finished) < len(task.jobs)]

    def skip(self, job: Job) -> None:
        def middle(path: Path) -> Picture:
            with open_stack(path, self.restorer.max_pixels) as stack:
                return stack.read(0 if isinstance(stack, Pages) else len(stack) // 2)

        if self.page and not self.page.has(job):
            with suppress(*_FAILURES, IndexError):
                self.page.add(job, middle(job.source), middle(job.output), [])
        self.outcomes.record(job, "skipped")

    def through(self, tasks: list[Task]) -> None:
        batches, written = [task for task in tasks if not task.is_stack], None
        threads = ThreadPoolExecutor(2, initializer=IN_COMMAND.set, initargs=(True,))
        with passing_on_warnings(self.outcomes.warn), threads:
            reads = (threads.submit(self.loaded, task.jobs) for task in batches)
            read = next(reads, None)
            for task in batches:
                loaded, read = read and read.result(), next(reads, None)
                write = self.pictures(loaded or {}, task.finished)
                written and written.result()
                # Beside a CPU's work, writing would only take a core from it and hold more memory.
                written = threads.submit(write) if self.restorer.devices.is_batched else write()
                del loaded, write
            written and written.result()
            for job in (task.jobs[0] for task in tasks if task.is_stack):
                with self.failing(job), open_stack(job.source, self.restorer.max_pixels) as stack:
                    self.stack(job, stack)

    def loaded(self, jobs: list[Job]) -> Files:
        files: Files = {}
        for job in jobs:
            try:
                files[job] = self.pages(job)
            except _FAILURES as error:
                files[job] = error.with_traceback(None)
        return files

    def pages(self, job: Job) -> list[Picture]:
        """As they are to be restored, provided that they can then be written."""
        pages = read_pages(
            job.source, ndim=self.options.ndim or 2, max_pixels=self.restorer.max_pixels
        )
        if (
            pages[1:]
            and pages[0].extras["format"] == HEIC.name
            and "pages" not in to_write(job.output).holds
        ):
            pages = [pages[0].noting(unread=[*pages[0].extras.get("unread", []), "other pictures"])]
        self.rehearse(job, pages)
        # Floats that could be written as they came still can, though their peaks have grown.
        pages = [page.noting(shown=True) for page in pages]
        return [self.restorer.masks.on(page, n, len(pages)) for n, page in enumerate(pages)]

    def rehearse(self, job: Job, pages: list[Picture]) -> None:
        pages = [*map(stripped, pages)] if self.options.strip_metadata else pages
        if dtype := self.options.dtype:
            zero = np.zeros((), dtype)
            pages = [
                replace(page, pixels=np.broadcast_to(zero, page.pixels.shape)) for page in pages
            ]
        fitted(job.output, pages)

    def pictures(self, loaded: Files, finished: frozenset[Job]) -> Callable[[], None]:
        """Restores them, and returns what writes them."""
        start = time.perf_counter()
        files = loaded | self.restore({job: x for job, x in loaded.items() if isinstance(x, list)})
        seconds = (time.perf_counter() - start) / len(loaded)

        def write() -> None:
            for job, result in ((job, own) for job, own in files.items() if job not in finished):
                with self.failing(job):
                    if isinstance(result, BaseException):
                        raise result
                    results = Results(result, [own.plane for own in result])
                    self.finish(job, loaded[job][0], results, seconds)

        return write

    def restore(self, files: Files) -> Files:
        """All together if that works. Otherwise one by one, to find the file at fault."""
        mixed = self.restorer.mixes_sizes and self.restorer.devices.is_batched

        def kind(page: Picture) -> Any:
            shape = page.ndim if mixed and page.ndim == 2 else page.pixels.shape
            light = map(page.extras.get, ("linear", "measured"))
            return shape, page.pixels.dtype, has_holes(page), is_a_cameras(page), *light

        def batch(pages: list[Picture]) -> list[Restored]:
            given = self.restorer.blurs.for_series(Series.of_picture(pages[0]))
            if given.is_paged and len(files) > 1:
                raise ValueError("a blur for each page suits one file at a time")
            for job, file in files.items():
                check_blur(job, [given], len(file))
            return self.restorer(pages, given)

        pages = [page for file in files.values() for page in file]
        try:
            restored = iter(grouped(pages, kind, batch, lambda page: page.pixels.size))
        except _FAILURES as error:
            if len(files) == 1:
                return dict.fromkeys(files, error.with_traceback(None))
            return {job: self.restore({job: file})[job] for job, file in files.items()}
        return {job: [next(restored) for _ in file] for job, file in files.items()}

    def stack(self, job: Job, stack: Stack) -> None:
        start, alike = time.perf_counter(), to_write(job.output) is stack.form
        if self.options.barcode:
            raise ValueError("--barcode takes photographs, and this is a stack or a measurement")
        if stack.mosaic:
            raise ValueError(
                f"it is a Bayer mosaic ({stack.mosaic}), whose colours would be mixed: "
                "debayer it first, or if that was done, remove BAYERPAT from its header"
            )
        if self.options.strip_metadata and (stack.is_measured or stack.is_ome):
            raise ValueError(
                "--strip-metadata is for pictures: a measurement needs its description"
            )
        check_room(job.output, stack)
        self.rehearse(job, [stack.read(0)])
        if self.options.dtype and alike:
            stack.check_type(self.options.dtype)
        check_blur(job, [*map(self.restorer.blurs.for_series, stack.series)], len(stack))
        if stack.others:
            fate = "copied as they are" if alike else "left out, since only FITS holds them"
            self.outcomes.say(f"{job.source}: {fate}: {', '.join(stack.others)}")
        if ".ome" in job.output.suffixes and not stack.is_ome:
            self.outcomes.say(f"{job.output}: it has its input's format, which is not OME")
        with closing(Spool(stack, job.output.parent)) as spool:
            found = Pieces(self.restorer, spool).restore()
            seconds = time.perf_counter() - start
            self.finish(job, found[0].plane.page, Results(found, spool, stack), seconds)

    @contextmanager
    def failing(self, job: Job, on_page: bool = True) -> Iterator[None]:
        """A file's failure is recorded, and the run goes on unless the disk is full."""
        try:
            yield
        except _FAILURES as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                with suppress(OSError):
                    self.outcomes.record(job, "failed", error=str(error))
                cause = "no space is left on the disk; free some and run again"
                raise FileError(f"{job.output}: {cause}") from None
            self.outcomes.fail(job, cause := str(error) or type(error).__name__)
            if self.page and on_page:
                self.page.note(job, verdict="failed", remark=cause)

    def finish(self, job: Job, first: Picture, results: Results, seconds: float) -> None:
        """The image is written last, so that where it exists all the rest does."""
        found, options = results.found, self.options
        page, output = most_doubtful(found), Output(job, results, options)
        # The records have said that whatever is there may go.
        with self.records.writing(job):
            remarks = [save_blur(job, found) if job.kernel else None]
            if job.report or self.page:
                after = output.stored(found[0].plane)
                if job.report:
                    sheet = sheet_of(*shown(first, after), found[0], after.ndim)
                    write_image(job.report, np.array(sheet), overwrite=True)
                if self.page:
                    self.page.add(job, first, after, found)
            output.write()
        for remark in filter(None, [*remarks, *output.remarks(), remark_on(found)]):
            self.outcomes.say(f"{job.source}: {remark}")
        told = {name: getattr(page, name) for name in ("confidence", "verdict", "prior", "camera")}
        told |= {"varies": any(own.field is not None for own in found), "clipped": output.clipped}
        if options.barcode:
            told["text"] = "\n".join(str(own.text) for own in found)
            self.outcomes.tell(job, told["text"])
        self.outcomes.record(job, "done", seconds=round(seconds, 3), **told)
