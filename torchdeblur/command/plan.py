"""Which files to read, where each result goes, and which go through together."""

import glob
import math
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..files.images import FORMATS, IMAGE_SUFFIXES, READ_ONLY, holds, page_shapes
from ..files.kernels import FIELD_SUFFIX, KERNEL_SUFFIXES
from ..files.picture import FileError
from ..files.stacks import open_stack

_KERNEL, _REPORT = ".kernel.npy", ".report.png"
PAGE_FILES = ".files"
"""Added to a report page's name, it names the folder of the page's pictures."""
_PAGES = ".html", ".htm"
_BLUR_SUFFIXES = (*KERNEL_SUFFIXES, FIELD_SUFFIX)
_BATCH_FILES, _BATCH_PIXELS = 16, 2**21
_LOAD_FILES, _LOAD_PIXELS = 64, 2**25
"""The same for a GPU, where pictures of any sizes go through together."""


@dataclass(frozen=True)
class Job:
    source: Path
    output: Path
    kernel: Path | None
    report: Path | None
    field: Path | None = None
    """Where a blur that varies is saved: in a folder, beside the centre's kernel."""
    is_converted: bool = False
    """Whether the output has another format than its name would have asked for."""

    @property
    def targets(self) -> list[Path]:
        return list(
            filter(None, dict.fromkeys([self.output, self.kernel, self.field, self.report]))
        )


def names_one_file(inputs: list[str], output: str) -> bool:
    lone = len(inputs) == 1 and not os.path.isdir(inputs[0]) and not _is_pattern(inputs[0])
    return lone and _is_file_name(output)


def is_page(report: str | None) -> bool:
    return Path(report or "").suffix.lower() in _PAGES


def _is_pattern(text: str) -> bool:
    return not os.path.lexists(text) and glob.escape(text) != text


def fixed_part(pattern: str) -> str:
    """Up to its first wildcard."""
    return re.split(r"[*?[]", pattern)[0]


def _is_file_name(text: str) -> bool:
    return (
        Path(text).suffix[1:2].isalpha()
        and not text.endswith(("/", os.sep))
        and not os.path.isdir(text)
    )


def _is_image(path: Path) -> bool:
    unwanted = path.name.startswith(".") or path.name.endswith((_KERNEL, _REPORT))
    unwanted = unwanted or _is_of_a_page(path.parent)
    return path.suffix.lower() in IMAGE_SUFFIXES and not unwanted


def _is_of_a_page(folder: Path) -> bool:
    return folder.suffix == PAGE_FILES and is_page(folder.stem)


def _walk(folder: Path, output: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            yield from [path] if _is_image(path) else []
        elif not (path.name.startswith(".") or path.is_symlink() or path.resolve() == output):
            yield from _walk(path, output)


def _sources(inputs: list[str], output: Path) -> dict[Path, Path]:
    """Each file once, with its name below the output folder."""
    found: dict[str, tuple[Path, Path]] = {}
    for text in inputs:
        if os.path.isdir(text):
            pairs = [(path, path.relative_to(text)) for path in _walk(Path(text), output)]
        elif _is_pattern(text):
            # Earlier results are no input, unless the pattern points into their folder.
            aimed = Path(fixed_part(text)).resolve().is_relative_to(output)
            paths = (Path(match) for match in sorted(glob.glob(text, recursive=True)))
            pairs = [
                (p, Path(p.name))
                for p in paths
                if _is_image(p) and (aimed or output not in p.resolve().parents)
            ]
        else:
            pairs = [(Path(text), Path(Path(text).name))]
        if not pairs:
            raise FileError(f"{text}: no image files were found there")
        for pair in pairs:
            found.setdefault(os.path.abspath(pair[0]), pair)
    # Namesakes from different folders keep as much of their paths as tells them apart.
    uses = Counter(_folded(name) for _, name in found.values())
    clashing = {full for full, (_, name) in found.items() if uses[_folded(name)] > 1}
    root = os.path.commonpath([os.path.dirname(full) for full in clashing]) if clashing else ""
    return {
        path: Path(full).relative_to(root) if full in clashing else name
        for full, (path, name) in found.items()
    }


def _folded(path: Path) -> str:
    """Names as a file system that ignores case and accents' encodings sees them."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _field_beside(kernel: Path | None, place: str | None) -> Path | None:
    """A file that the user named gets no companion."""
    if kernel is None or kernel.suffix.lower() == FIELD_SUFFIX:
        return kernel
    return None if kernel == Path(place or "") else kernel.with_suffix(FIELD_SUFFIX)


def _writable(path: Path, dtype: str | None, named: bool) -> Path:
    """With another extension added, unless its own format is written and holds the type."""
    suffix = path.suffix.lower()
    if suffix in FORMATS and dtype and not holds(suffix, dtype):
        if named:
            raise FileError(f"{path}: this format cannot hold {dtype}: use .tif")
        return path.with_name(path.name + ".tif")
    return path.with_name(path.name + READ_ONLY.get(suffix, ""))


def plan(
    inputs: list[str],
    output: str,
    kernels: str | None,
    reports: str | None,
    also_read: list[Path],
    dtype: str | None = None,
) -> list[Job]:
    """A job for each input. No file is written twice, and none that is read is written."""
    single = names_one_file(inputs, output)
    places = [place for place in (output, kernels, reports) if place]
    sources = _sources(inputs, Path(output).resolve())
    for place in places:
        if (
            len(sources) > 1
            and _is_file_name(place)
            and Path(place).suffix.lower() in (*FORMATS, *_BLUR_SUFFIXES)
        ):
            raise FileError(f"{place}: {len(sources)} inputs need a folder, not one file")

    def target(place: str, name: Path, ending: str, suffixes: tuple[str, ...]) -> Path:
        if (
            len(sources) == 1
            and _is_file_name(place)
            and (single or Path(place).suffix.lower() in suffixes)
        ):
            if Path(place).suffix.lower() not in suffixes:
                raise FileError(f"{place}: the extension must be one of {', '.join(suffixes)}")
            return Path(place)
        return Path(place, f"{name}{ending}")

    jobs = []
    for source, name in sources.items():
        unwritten = Path(output).suffix.lower() in READ_ONLY and single
        asked = Path(output) if unwritten else target(output, name, "", tuple(FORMATS))
        result = _writable(asked, dtype, named=asked == Path(output))
        kernel = target(kernels, name, _KERNEL, _BLUR_SUFFIXES) if kernels else None
        report = target(reports, name, _REPORT, (".png", ".jpg", ".jpeg")) if reports else None
        jobs.append(
            Job(
                source,
                result,
                kernel,
                result.with_name(result.name + _REPORT) if reports == "" else report,
                _field_beside(kernel, kernels),
                is_converted=result != asked,
            )
        )
    _refuse_clashes(jobs, also_read)
    return jobs


def _refuse_clashes(jobs: list[Job], also_read: list[Path]) -> None:
    read = {
        _folded(Path(os.path.realpath(path)))
        for path in (*(job.source for job in jobs), *also_read)
    }
    written: dict[str, Path] = {}
    for job in jobs:
        for path in job.targets:
            key = _folded(Path(os.path.realpath(path)))
            if key in read:
                raise FileError(
                    f"{path}: it is an input, and is never written: choose another output"
                )
            if key in written:
                raise FileError(
                    f"{path}: both {written[key]} and {job.source} would be written there"
                )
            written[key] = job.source


class Batch(NamedTuple):
    """Pictures that go through together, or one stack. A file that fails to open counts as one."""

    jobs: list[Job]
    is_stack: bool = False


def batch_length(pixels: int) -> int:
    """How many pictures of this size go through together."""
    return max(1, min(_BATCH_FILES, _BATCH_PIXELS // (1 + pixels)))


def batches(jobs: list[Job], max_pixels: int, mixed: bool = False) -> list[Batch]:
    """Files of one size together, or of `mixed` sizes.

    Finished files count too, so every run and rank cuts alike.
    """
    groups: dict[tuple[tuple[int, ...], ...], list[Job]] = defaultdict(list)
    result = []
    for job in jobs:
        try:
            with open_stack(job.source, max_pixels) as stack:
                if stack is None:
                    groups[tuple(page_shapes(job.source, max_pixels))].append(job)
                else:
                    result.append(Batch([job], is_stack=True))
        except FileError:
            # Opening it will fail again, and report why.
            result.append(Batch([job], is_stack=True))
    if mixed:
        sizes = {job: sum(map(math.prod, shapes)) for shapes, own in groups.items() for job in own}
        return result + _loads(sizes)
    for shapes, group in groups.items():
        size = batch_length(sum(map(math.prod, shapes)))
        result += [Batch(group[first : first + size]) for first in range(0, len(group), size)]
    return result


def _loads(pixels: dict[Job, int]) -> list[Batch]:
    """From the smallest files up, so that those of a batch are of like sizes."""
    loads: list[Batch] = []
    for job in sorted(pixels, key=pixels.__getitem__):
        count = len(loads[-1].jobs) + 1 if loads else math.inf
        if count > _LOAD_FILES or count * pixels[job] > _LOAD_PIXELS:
            loads.append(Batch([]))
        loads[-1].jobs.append(job)
    return loads
