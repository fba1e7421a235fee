"""Files that appear whole or not at all."""

import filecmp
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import sha256
from pathlib import Path
from typing import IO

Hook = Callable[[Path, Path], None] | None
_HOOK: ContextVar[Hook] = ContextVar("hook", default=None)


@contextmanager
def before_naming(hook: Hook) -> Iterator[None]:
    """Within it, `hook` is given each new file's name, and the hidden file with its content."""
    token = _HOOK.set(hook)
    try:
        yield
    finally:
        _HOOK.reset(token)


def partial_prefix(path: Path) -> str:
    """How the hidden files begin that `path` is written to first. A hash keeps long names legal."""
    return f".torchdeblur-{sha256(os.fsencode(path.name)).hexdigest()[:16]}"


@contextmanager
def created(path: Path, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` once it is complete and on the disk.

    Unless `overwrite`, a file of that name stays, and it is an error if it differs.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{partial_prefix(path)}.{os.getpid()}")
    try:
        with partial.open("w+b") as file:
            try:
                yield file
            except OSError as error:
                if error.errno is None:
                    # NumPy hides why a write fell short. Another raises the cause, as a full disk.
                    file.write(bytes(2**16))
                raise
            file.flush()
            os.fsync(file.fileno())
        if hook := _HOOK.get():
            hook(path, partial)
        if overwrite:
            partial.replace(path)
        elif not (_claim(partial, path) or filecmp.cmp(partial, path, shallow=False)):
            raise FileExistsError(f"{path} exists: pass overwrite=True to replace it")
    finally:
        partial.unlink(missing_ok=True)


def _claim(partial: Path, path: Path) -> bool:
    try:
        os.link(partial, path)
    except OSError:
        # Memory cards have no hard links, and then a test has to do.
        if os.path.lexists(path):
            return False
        partial.rename(path)
    return True
