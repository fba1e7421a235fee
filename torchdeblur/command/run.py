"""The run: read the next batch while this one is restored, and write what is missing."""

import argparse
import errno
import os
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.intake import grouped
from ..files import FileError, Picture, read_pages, write_image
from ..files.atomic import partial_prefix
from ..files.images import FORMATS
from ..files.kernels import split_variable
from ..files.picture import MAX_PIXELS
from .outcomes import Outcomes
from .plan import Job, batches, plan
from .report import report
from .restorer import Restored, Restorer, choose_device
from .saving import save_blur

_FAILURES = (OSError, RuntimeError, TypeError, ValueError, MemoryError)
Loaded = dict[Job, list[Picture] | BaseException]


def run(options: argparse.Namespace) -> int:
    """Under `torchrun` the ranks take the batches in turn, and never talk to each other."""
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    also_read = [
        split_variable(path)[0] for path in (options.kernel, options.pattern, options.known) if path
    ]
    jobs = plan(options.inputs, options.output, options.save_kernel, options.report, also_read)
    single = jobs[0].output == Path(options.output)
    if single and jobs[0].output.exists() and not options.overwrite and rank == 0:
        raise FileError(f"{options.output} exists: pass --overwrite to replace it")
    restorer = Restorer(
        options, choose_device(options.device, int(os.environ.get("LOCAL_RANK", 0)))
    )
    log = options.log or (None if single else Path(options.output, "torchdeblur.jsonl"))
    if log and (log.suffix.lower() in FORMATS or log.resolve() in map(Path.resolve, also_read)):
        raise FileError(f"{log}: a log is appended to, so it cannot be an image or an input")
    if log and ranks > 1:
        log = log.with_suffix(f".rank{rank}{log.suffix}")
    share = batches(jobs, options.max_pixels or MAX_PIXELS)[rank::ranks]
    _remove_partial_files([job for batch in share for job in batch])
    outcomes = Outcomes(sum(map(len, share)), log, show_progress=rank == 0)
    try:
        Run(options, restorer, outcomes).through(share)
    finally:
        outcomes.close()
    return int(outcomes.counts["failed"] > 0)


def _remove_partial_files(jobs: list[Job]) -> None:
    """Those that a killed run left of the same outputs."""
    ours = {path.with_name(partial_prefix(path)) for job in jobs for path in job.targets}
    for folder in {path.parent for path in ours}:
        for path in folder.glob(".torchdeblur-*"):
            if path.with_suffix("") in ours:
                path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Run:
    options: argparse.Namespace
    restorer: Restorer
    outcomes: Outcomes

    def is_finished(self, job: Job) -> bool:
        return not self.options.overwrite and job.output.exists()

    def through(self, share: list[list[Job]]) -> None:
        finished = {job for batch in share for job in batch if self.is_finished(job)}
        for job in (job for batch in share for job in batch if job in finished):
            self.outcomes.record(job, "skipped")
        # A batch that was cut short is computed whole, so that it rounds as it would have.
        for loaded in self.read_ahead([batch for batch in share if not finished.issuperset(batch)]):
            start = time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                results = self.restore({job: p for job, p in loaded.items() if isinstance(p, list)})
                seconds = round((time.perf_counter() - start) / len(loaded), 3)
                for job, pages in loaded.items():
                    if job not in finished:
                        self.finish(job, pages, results.get(job, pages), seconds)
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                self.outcomes.say(f"warning: {message}")

    def read_ahead(self, pending: list[list[Job]]) -> Iterator[Loaded]:
        def load(job: Job) -> list[Picture] | BaseException:
            try:
                return read_pages(
                    job.source,
                    ndim=self.options.ndim,
                    max_pixels=self.options.max_pixels or MAX_PIXELS,
                )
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

    def restore(self, files: dict[Job, list[Picture]]) -> dict[Job, list[Restored] | BaseException]:
        """All together if that works. Otherwise one by one, to find the file at fault."""
        if len(files) > 1 and self.restorer.is_paged:
            return self._one_by_one(files)
        pages = [page for file in files.values() for page in file]
        try:
            restored = iter(
                grouped(
                    pages,
                    lambda p: (p.pixels.shape, p.pixels.dtype),
                    self.restorer,
                    lambda p: p.pixels.size,
                )
            )
        except _FAILURES as error:
            if len(files) == 1:
                return dict.fromkeys(files, error.with_traceback(None))
            return self._one_by_one(files)
        return {job: [next(restored) for _ in file] for job, file in files.items()}

    def _one_by_one(
        self, files: dict[Job, list[Picture]]
    ) -> dict[Job, list[Restored] | BaseException]:
        return {job: self.restore({job: file})[job] for job, file in files.items()}

    def finish(
        self, job: Job, pages: list[Picture] | BaseException, result: object, seconds: float
    ) -> None:
        if isinstance(result, BaseException):
            return self.outcomes.fail(job, result)
        assert isinstance(pages, list)
        assert isinstance(result, list)
        try:
            self.write(job, pages, result)
        except _FAILURES as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                with suppress(OSError):
                    self.outcomes.record(job, "failed", error=str(error))
                raise FileError(
                    f"{job.output}: no space is left on the disk; free some and run again"
                ) from None
            return self.outcomes.fail(job, error)
        # Of several pages, the most doubtful speaks for the file.
        page = min(result, key=lambda page: 1 if page.confidence is None else page.confidence)
        if remark := _remark(page):
            self.outcomes.say(f"{job.source}: {remark}")
        found: dict[str, Any] = {
            "confidence": page.confidence,
            "verdict": page.verdict,
            "camera": page.camera,
        }
        found["varies"] = any(page.field is not None for page in result)
        self.outcomes.record(job, "done", seconds=seconds, **found)

    def write(self, job: Job, pages: list[Picture], result: list[Restored]) -> None:
        """The image comes last, so that where it exists all the rest does."""
        overwrite = self.options.overwrite
        if job.kernel and (remark := save_blur(job, result, overwrite)):
            self.outcomes.say(f"{job.source}: {remark}")
        if job.report:
            write_image(job.report, report(pages[0], result[0]), overwrite=overwrite)
        write_image(job.output, [page.picture for page in result], overwrite=overwrite)


def _remark(page: Restored) -> str | None:
    if page.confidence is None:
        return None
    if page.verdict == "sharp":
        return "sharp already: left as it is"
    if page.verdict == "no kernel":
        return "blurred, but no kernel found: left as it is. Try --kernel-size, or a crop"
    if page.confidence < 0.5:
        return f"low confidence ({page.confidence:.2f}): check the result"
    return None
