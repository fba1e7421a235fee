"""What made each file that the command wrote. Only by that is one skipped or replaced.

A hidden folder beside the file has a record for its name and content, which holds a hash of the
input and the settings. It names no path, so the folder can be moved and shared.
"""

import argparse
import glob
import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .. import __version__
from ..files.atomic import before_naming, created
from ..files.formats import regular
from ..files.picture import FileError, blamed_on
from .plan import Job, fixed_part

FOLDER = ".torchdeblur"
_SETTINGS = (
    *("dtype", "ndim", "prepare_psf", "kernel_size", "estimator", "estimator_option", "qr"),
    *("method", "option", "camera", "strip_metadata", "region", "strength", "barcode"),
)
_SOURCES = "kernel", "psf", "pattern", "known", "mask"


def _digest(path: Path) -> str:
    with blamed_on(path), regular(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hashed(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def _record(path: Path, content: Path) -> Path:
    return path.parent / FOLDER / _hashed(path.name, _digest(content))


def _maker(path: Path) -> str | None:
    """None unless the command wrote the file as it now is."""
    try:
        return _record(path, path).read_text("ascii")
    except (OSError, ValueError):
        return None


class Records:
    """For one run. The files that are `also_read` count by their content, not their names."""

    def __init__(self, options: argparse.Namespace, also_read: list[Path]) -> None:
        flags, sources = ([getattr(options, name) for name in own] for own in (_SETTINGS, _SOURCES))
        named = ascii(sources)
        for path in also_read:
            named = named.replace(ascii(str(path))[1:-1], _digest(path))
        self.settings, self.overwrite = _hashed(__version__, flags, named), options.overwrite
        patterns = (text for text in options.inputs if glob.escape(text) != text)
        roots = [os.path.dirname(fixed_part(text)) or "." for text in patterns]
        self.archives = [os.path.realpath(x) for x in (*options.inputs, *roots) if os.path.isdir(x)]

    def is_in_an_input(self, path: Path) -> bool:
        return any(map(path.parent.resolve().is_relative_to, self.archives))

    def is_done(self, job: Job) -> bool:
        """Whether this input and these settings made its files. Raises if one must not go."""
        for folder in {next(filter(Path.exists, path.absolute().parents)) for path in job.targets}:
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise FileError(f"{folder} is no folder that can be written")
        begun = any(map(os.path.lexists, job.targets))
        return begun and self._is_made_by(job, self._maker_of(job))

    def _is_made_by(self, job: Job, maker: str) -> bool:
        makers = {path: _maker(path) for path in job.targets if os.path.lexists(path)}
        for path, found in makers.items():
            if found is None and self.is_in_an_input(path):
                raise FileError(f"{path} lies in an input folder, and may be an original: move it")
            if found != maker and not self.overwrite:
                cause = "another input or other settings" if found else "something else"
                raise FileError(f"{path} exists, made by {cause}: --overwrite replaces it")
        whole = all(path in makers for path in (job.output, job.kernel, job.report) if path)
        return whole and set(makers.values()) == {maker}

    def _maker_of(self, job: Job) -> str:
        return _hashed(self.settings, _digest(job.source))

    @contextmanager
    def writing(self, job: Job) -> Iterator[None]:
        """Each file gets its record before its name, and is no more open than its input."""
        maker, allowed = self._maker_of(job), job.source.stat().st_mode | stat.S_IRWXU
        # This raises if something has come in the way since the run began.
        self._is_made_by(job, maker)

        def note(path: Path, content: Path) -> None:
            content.chmod(content.stat().st_mode & allowed)
            if path in job.targets:
                with before_naming(None), created(_record(path, content), overwrite=True) as file:
                    file.write(maker.encode("ascii"))

        with before_naming(note):
            yield
