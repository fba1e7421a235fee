"""The run: from the flags to a share of the files, done here or by several processes."""

import argparse
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..core.devices import Devices
from ..core.names import IN_COMMAND
from ..core.ranks import own_share, sign_off
from ..files import FileError
from ..files.atomic import partial_prefix
from ..files.formats import IMAGE_SUFFIXES
from .outcomes import Outcomes, passing_on_warnings
from .page import Page
from .plan import Job, is_page, plan
from .processes import spread
from .psfs import file_named
from .records import Records
from .restorer import Restorer
from .tasks import Task, tasks_for
from .work import Work


def run(options: argparse.Namespace) -> int:
    """The exit status."""
    rank, ranks = own_share(options.share)
    named = [file_named(text) for text in (options.kernel, *options.psf) if text]
    also_read = [Path(x) for x in (*named, options.pattern, options.known, options.mask) if x]
    html = Path(options.report) if is_page(options.report) else None
    jobs = plan(options, also_read)
    single = Path(options.output) not in jobs[0].output.parents
    with passing_on_warnings(Outcomes().warn):
        restorer = _restorer(options)
    records = Records(options, also_read)
    if page := Page(html, jobs) if html else None:
        page.check(options.overwrite and not records.is_in_an_input(page.path))
    log = options.log or (None if single else Path(options.output, "torchdeblur.jsonl"))
    kept = [path.resolve() for path in (*also_read, html) if path]
    if log and (log.suffix.lower() in IMAGE_SUFFIXES or log.resolve() in kept):
        raise FileError(f"{log}: a log is appended to, so it cannot be an image or an input")
    if log and ranks > 1:
        log = log.with_suffix(f".rank{rank}{log.suffix}")
    # Ranks must cut alike, whatever their devices.
    mixed = ranks == 1 and restorer.devices.is_batched
    share = tasks_for(jobs, restorer.max_pixels, mixed)[rank::ranks]
    own = [job for task in share for job in task.jobs]
    outcomes = Outcomes(len(own), log, progress=rank == 0)
    try:
        work = Work(options, restorer, records, outcomes, page)
        tasks = work.pending(share)
        if (count := min(options.jobs, len(tasks))) > 1:
            threads = max(torch.get_num_threads() // count, 1)
            spread(partial(_worker, (options, records, page, threads)), tasks, count, outcomes)
        else:
            work.through(tasks)
    finally:
        _remove_partial_files(own)
        outcomes.close()
        if page:
            page.write()
    failed = outcomes.counts["failed"] > 0
    if not options.share:
        sign_off(failed)
    return int(failed)


def _restorer(options: argparse.Namespace, worker: int = 0) -> Restorer:
    place = int(os.environ.get("LOCAL_RANK", 0)) * options.jobs + worker
    return Restorer(options, Devices(options.device, place))


def _worker(given: tuple[Any, ...], number: int, outcomes: Any) -> Callable[[Task], None]:
    options, records, page, threads = given
    IN_COMMAND.set(True)
    torch.set_num_threads(threads)
    # The first process has said what there is to say about the flags.
    with warnings.catch_warnings(action="ignore"):
        work = Work(options, _restorer(options, number), records, outcomes, page)
    return lambda task: work.through([task])


def _remove_partial_files(jobs: list[Job]) -> None:
    """Those that a killed process left of the same outputs."""
    ours = {path.with_name(partial_prefix(path)) for job in jobs for path in job.targets}
    for folder in {path.parent for path in ours}:
        for path in folder.glob(".torchdeblur-*"):
            if path.with_suffix("") in ours:
                path.unlink(missing_ok=True)
