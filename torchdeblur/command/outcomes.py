"""What became of each file: on the terminal, in the log and in the exit status."""

import json
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .plan import Job
from .restorer import Restored

_UNCHANGED = {
    "sharp": "sharp already, or soft only where that seems meant: left as it is. "
    "--region T,L,H,W names a part that should be sharp",
    "no kernel": "blurred, but no kernel found: left as it is. A --kernel-size just above the "
    "longest streak may help, as may a crop with many edges, or a smaller copy of a large picture",
}


@contextmanager
def passing_on_warnings(warn: Callable[[str], None]) -> Iterator[None]:
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        yield


class Outcomes:
    def __init__(self, total: int = 0, log: Path | None = None, progress: bool = False) -> None:
        self.log, self.counts, self.warned = log, Counter[str](), set[str]()
        self.bar = tqdm(total=total, unit="file", disable=None if progress else True)
        if log is not None:
            log.parent.mkdir(parents=True, exist_ok=True)
            with log.open("a+b") as file:
                # End a line that a kill cut short.
                if file.tell() and (file.seek(-1, 2), file.read(1))[1] != b"\n":
                    file.write(b"\n")

    def say(self, message: str) -> None:
        tqdm.write("torchdeblur: " + " ".join(message.splitlines()), file=sys.stderr)

    def tell(self, job: Job, text: str) -> None:
        """On one line of the standard output, with whatever a terminal would obey spelt out."""
        parts = (
            "".join(c if c.isprintable() else ascii(c)[1:-1] for c in x)
            for x in (str(job.source), text)
        )
        tqdm.write("\t".join(parts))
        sys.stdout.flush()

    def warn(self, message: str) -> None:
        """Each is said once."""
        if message not in self.warned:
            self.warned.add(message)
            self.say(f"warning: {message}")

    def record(self, job: Job, status: str, **details: Any) -> None:
        """`status` is "done", "skipped" or "failed"."""
        self.counts[status] += 1
        self.bar.update()
        if self.log is not None:
            entry = {"input": str(job.source), "output": str(job.output), "status": status}
            entry |= details | {"time": datetime.now(UTC).isoformat("T", "seconds")}
            with self.log.open("a") as file:
                file.write(json.dumps(entry) + "\n")

    def fail(self, job: Job, cause: str) -> None:
        self.say(cause if cause.startswith(f"{job.source}:") else f"{job.source}: {cause}")
        self.record(job, "failed", error=cause)

    def close(self) -> None:
        self.bar.close()
        if self.counts["skipped"]:
            self.say(f"kept {self.counts['skipped']} output(s) that are done already")
        if self.counts["failed"] and self.counts.total() > 1:
            self.say(f"{self.counts['failed']} of {self.counts.total()} files failed")


def most_doubtful(pages: list[Restored]) -> Restored:
    """Of several pages, it speaks for the file."""
    return min(pages, key=lambda page: 1 if page.confidence is None else page.confidence)


def remark_on(pages: list[Restored]) -> str | None:
    page = most_doubtful(pages)
    number = next(n for n, own in enumerate(pages, start=1) if own is page)
    where = f"page {number} of {len(pages)}: " * (len(pages) > 1)
    if page.verdict in _UNCHANGED:
        return where + _UNCHANGED[page.verdict]
    doubtful = page.confidence is not None and page.confidence < 0.5
    return f"{where}low confidence ({page.confidence:.2f}): check the result" if doubtful else None
