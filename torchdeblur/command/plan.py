"""Which files to read, and where each result goes."""

import argparse
import glob
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..files.formats import FORMATS, IMAGE_SUFFIXES, WRITTEN
from ..files.kernels import FIELD_SUFFIX, KERNEL_SUFFIXES
from ..files.picture import FileError

_KERNEL, _REPORT, _FLOATS = ".kernel.npy", ".report.png", ".float.tif"
PAGE_FILES = ".files"
"""Added to a report page's name, it names the folder of the page's pictures."""
_PAGES = ".html", ".htm"
_BLUR_SUFFIXES = (*KERNEL_SUFFIXES, FIELD_SUFFIX)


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
    def floats(self) -> Path:
        """Where a measurement keeps the light that its output cannot hold."""
        return self.output.with_name(self.output.name + _FLOATS)

    @property
    def targets(self) -> list[Path]:
        paths = dict.fromkeys([self.output, self.floats, self.kernel, self.field, self.report])
        return [path for path in paths if path]


def is_page(report: str | None) -> bool:
    return Path(report or "").suffix.lower() in _PAGES


def _is_pattern(text: str) -> bool:
    return not os.path.lexists(text) and glob.escape(text) != text


def fixed_part(pattern: str) -> str:
    """Up to its first wildcard."""
    return re.split(r"[*?[]", pattern)[0]


def _is_file_name(text: str) -> bool:
    is_folder = text.endswith(("/", os.sep)) or os.path.isdir(text)
    return Path(text).suffix[1:2].isalpha() and not is_folder


def _is_image(path: Path) -> bool:
    unwanted = path.name.startswith(".") or path.name.endswith((_KERNEL, _REPORT, _FLOATS))
    unwanted = unwanted or (path.parent.suffix == PAGE_FILES and is_page(path.parent.stem))
    return path.suffix.lower() in IMAGE_SUFFIXES and not unwanted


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
            wanted = (path for path in paths if aimed or output not in path.resolve().parents)
            pairs = [(path, Path(path.name)) for path in wanted if _is_image(path)]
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


def _folded(path: Path | str) -> str:
    """Names as a file system that ignores case and accents' encodings sees them."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def _writable(path: Path, dtype: str | None, named: bool) -> Path:
    """With another extension added, unless its own format is written and holds the type."""
    form = FORMATS.get(path.suffix.lower())
    if form and dtype and dtype not in (form.types.split() or [dtype]):
        if named:
            raise FileError(f"{path}: this format cannot hold {dtype}: use .tif")
        return path.with_name(path.name + ".tif")
    return path.with_name(path.name + form.write) if form and isinstance(form.write, str) else path


def plan(options: argparse.Namespace, also_read: list[Path]) -> list[Job]:
    """A job for each input. No file is written twice, and none that is read is written."""
    (first, *others), output, kernels = options.inputs, options.output, options.save_kernel
    reports = None if is_page(options.report) else options.report
    lone = not (others or os.path.isdir(first) or _is_pattern(first)) and _is_file_name(output)
    sources = _sources(options.inputs, Path(output).resolve())

    def target(place: str, name: Path, ending: str, suffixes: tuple[str, ...]) -> Path:
        suffix = Path(place).suffix.lower() if _is_file_name(place) else None
        if len(sources) > 1 and suffix in (*WRITTEN, *_BLUR_SUFFIXES):
            raise FileError(f"{place}: {len(sources)} inputs need a folder, not one file")
        if lone and suffix and suffix not in suffixes:
            raise FileError(f"{place}: the extension must be one of {', '.join(suffixes)}")
        return (
            Path(place)
            if len(sources) == 1 and suffix in suffixes
            else Path(place, f"{name}{ending}")
        )

    jobs = []
    for source, name in sources.items():
        own = [source.suffix.lower()] * (source.suffix.lower() in FORMATS)
        asked = target(output, name, "", tuple(dict.fromkeys([*WRITTEN, *own])))
        result = _writable(asked, options.dtype, named=asked == Path(output))
        kernel = field = target(kernels, name, _KERNEL, _BLUR_SUFFIXES) if kernels else None
        if kernel and kernel.suffix.lower() != FIELD_SUFFIX:
            # A file that the user named gets no companion.
            field = None if kernel == Path(kernels) else kernel.with_suffix(FIELD_SUFFIX)
        report = target(reports, name, _REPORT, (".png", ".jpg", ".jpeg")) if reports else None
        report = result.with_name(result.name + _REPORT) if reports == "" else report
        jobs.append(Job(source, result, kernel, report, field, is_converted=result != asked))
    _refuse_clashes(jobs, also_read)
    return jobs


def _refuse_clashes(jobs: list[Job], also_read: list[Path]) -> None:
    read = {_folded(os.path.realpath(path)) for path in (*(j.source for j in jobs), *also_read)}
    written: dict[str, Path] = {}
    for path, source in ((path, job.source) for job in jobs for path in job.targets):
        if (key := _folded(os.path.realpath(path))) in read:
            raise FileError(f"{path}: it is an input, and is never written: choose another output")
        if written.setdefault(key, source) != source:
            raise FileError(f"{path}: both {written[key]} and {source} would be written there")
