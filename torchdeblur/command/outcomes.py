"""What became of each file: on the terminal, in the log and in the exit status."""

import json
import sys
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .plan import Job


class Outcomes:
    def __init__(self, total: int, log: Path | None, show_progress: bool) -> None:
        self.log, self.counts = log, Counter[str]()
        self.bar = tqdm(total=total, unit="file", disable=None if show_progress else True)
        if log is not None:
            log.parent.mkdir(parents=True, exist_ok=True)
            with log.open("a+b") as file:
                # End a line that a kill cut short.
                if file.tell() and (file.seek(-1, 2), file.read(1))[1] != b"\n":
                    file.write(b"\n")

    def say(self, message: str) -> None:
        self.bar.write("torchdeblur: " + " ".join(message.splitlines()), file=sys.stderr)

    def record(self, job: Job, status: str, **details: Any) -> None:
        """`status` is "done", "skipped" or "failed"."""
        self.counts[status] += 1
        self.bar.update()
        if self.log is not None:
            entry = {
                "input": str(job.source),
                "output": str(job.output),
                "status": status,
                **details,
            }
            with self.log.open("a") as file:
                file.write(
                    json.dumps(entry | {"time": datetime.now(UTC).isoformat("T", "seconds")}) + "\n"
                )

    def fail(self, job: Job, error: BaseException) -> None:
        cause = str(error) or type(error).__name__
        self.say(cause if cause.startswith(f"{job.source}:") else f"{job.source}: {cause}")
        self.record(job, "failed", error=cause)

    def close(self) -> None:
        self.bar.close()
        if self.counts["skipped"]:
            self.say(f"kept {self.counts['skipped']} existing output(s); --overwrite replaces them")
        if self.counts["failed"] and self.counts.total() > 1:
            self.say(f"{self.counts['failed']} of {self.counts.total()} files failed")
