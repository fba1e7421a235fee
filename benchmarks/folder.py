"""The command's time on a folder: one process with all threads, against one process a thread."""

import tempfile
from functools import partial
from pathlib import Path

import harness
import torch


def through(files: list[Path], jobs: int, device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as output:
        harness.command([*map(str, files), "-o", f"{output}/", "--jobs", str(jobs)], device)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="blurred photographs")
    options = parser.parse_args()
    counts = 1, torch.get_num_threads()
    works = [partial(through, options.files, jobs, options.device) for jobs in counts]
    seconds = harness.median_seconds(works, options.device)
    rows = ([jobs, own, seconds[0] / own] for jobs, own in zip(counts, seconds, strict=True))
    harness.print_table(["--jobs", "Seconds", "Ratio"], rows)
