"""Finished scores on disk. One is reused only if all that went into it is unchanged.

That is the case's data, the library with its weights, the entrant's code and state, and every file
that the entrant opened while it ran.
"""

import hashlib
import inspect
import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_OPENED: list[set[str]] = []
_INSTALLED = tuple({sys.prefix, sys.base_prefix, "/proc", "/sys", "/dev"})
_LIBRARY = Path(__file__).parents[1]
_DEEPEST = 40


def digest(*things: Any) -> str:
    """Of their content: a tensor's values, and a function's code with all that it refers to."""
    hashed, seen = hashlib.sha256(), {}

    def add(thing: Any, depth: int) -> None:
        hashed.update(type(thing).__qualname__.encode())
        if thing is None or isinstance(thing, str | bytes | int | float | complex | Path):
            return hashed.update(ascii(thing).encode())
        if id(thing) not in seen and depth < _DEEPEST:
            seen[id(thing)] = thing
            for part in _parts(thing):
                add(part, depth + 1)
        return None

    add(things, 0)
    return hashed.hexdigest()


def _parts(thing: Any) -> Any:
    if isinstance(thing, Tensor):
        values = thing.detach().cpu().contiguous().flatten().view(torch.uint8).numpy()
        return tuple(thing.shape), str(thing.dtype), hashlib.sha256(values.data).digest()
    if isinstance(thing, np.ndarray | np.generic):
        return thing.shape, str(thing.dtype), hashlib.sha256(thing.tobytes()).digest()
    if isinstance(thing, dict):
        return [part for pair in thing.items() for part in pair]
    if isinstance(thing, list | tuple | set | frozenset):
        return thing if isinstance(thing, list | tuple) else sorted(thing, key=repr)
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_consts, thing.co_names
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, ModuleType | type | FunctionType):
        return _definition(thing)
    return type(thing), getattr(thing, "__dict__", None) or repr(thing)


def _definition(thing: Any) -> Any:
    """What is installed counts by its version, and the user's own by all that it holds."""
    module = inspect.getmodule(thing)
    file = getattr(module, "__file__", None)
    is_own = (
        (module is None or module.__name__ == "__main__")
        if file is None
        else not file.startswith((*_INSTALLED, str(_LIBRARY)))
    )
    cells = [c.cell_contents for c in getattr(thing, "__closure__", None) or () if _is_filled(c)]
    if not is_own:
        package = sys.modules.get(getattr(module, "__name__", "").partition(".")[0])
        return thing.__name__, str(getattr(package, "__version__", "")), cells
    if not isinstance(thing, FunctionType):
        held = {k: v for k, v in vars(thing).items() if not k.startswith("__") or callable(v)}
        return held, getattr(thing, "__bases__", None)
    named = [thing.__globals__.get(name) for name in _names(thing.__code__)]
    return thing.__code__, thing.__defaults__, thing.__kwdefaults__, cells, named


def _is_filled(cell: Any) -> bool:
    with suppress(ValueError):
        return cell.cell_contents is not None
    return False


def _names(code: CodeType) -> list[str]:
    inner = (name for own in code.co_consts if isinstance(own, CodeType) for name in _names(own))
    return [*code.co_names, *inner]


@cache
def _library() -> str:
    sys.addaudithook(_note_opening)
    files = (path for path in sorted(_LIBRARY.rglob("*")) if path.suffix in (".py", ".npz"))
    return digest(str(torch.__version__), [_content(str(path)) for path in files])


def _note_opening(event: str, arguments: tuple[Any, ...]) -> None:
    if (
        _OPENED
        and event in ("open", "os.listdir", "os.scandir")
        and isinstance(arguments[0], str | os.PathLike)
    ):
        path = os.path.abspath(arguments[0])
        is_read = event != "open" or not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if is_read and not path.startswith((*_INSTALLED, str(_LIBRARY))):
            _OPENED[-1].add(path)


def _content(path: str) -> str | None:
    with suppress(OSError):
        if os.path.isdir(path):
            return digest(sorted(os.listdir(path)))
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return None


class Journal:
    """In a `folder`, with a file for each process; or without one, nowhere."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.content = folder, cache(_content)
        self.entries: dict[str, list[Any]] = {}
        self.opened: dict[str, set[str]] = {}
        for path in folder.glob("journal-*.jsonl") if folder else ():
            for line in path.read_bytes().splitlines():
                # A kill may have cut one short.
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    self.entries.setdefault(entry["key"], []).append(entry)

    def row(self, entrant: str, case: str, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """For the digests of an entrant and of a case."""
        if self.folder is None:
            return compute()
        key = digest(_library(), entrant, case)
        for entry in self.entries.get(key, []):
            if all(self.content(path) == old for path, old in entry["files"].items()):
                return entry["row"]
        # An entrant may keep what it read for an earlier case.
        _OPENED.append(opened := self.opened.setdefault(entrant, set()))
        try:
            row = compute()
        finally:
            _OPENED.pop()
        entry = {"key": key, "files": {path: self.content(path) for path in opened}, "row": row}
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / f"journal-{os.environ.get('RANK', 0)}.jsonl").open("a") as file:
            file.write("\n" + json.dumps(entry))
        return row
