"""What makes a constructor easy to learn: errors that list its options, and help on them all."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import Any

_ENTRY = re.compile(r"^    (\w+): .*(?:\n        .*)*", re.MULTILINE)
"""One argument under a docstring's `Args:`."""


def options_of(cls: type) -> list[str]:
    parameters = inspect.signature(cls).parameters.values()
    return sorted(p.name for p in parameters if p.kind != p.VAR_KEYWORD)


def listing_options(init: Callable[..., None]) -> Callable[..., None]:
    """The same constructor, which answers a misspelt option with the valid ones."""
    parameters = inspect.signature(init).parameters
    if any(p.kind == p.VAR_KEYWORD for p in parameters.values()):
        return init
    valid = sorted(parameters.keys() - {"self"})

    @wraps(init)
    def checked(self: object, *arguments: Any, **options: Any) -> None:
        if unknown := [name for name in options if name not in valid]:
            raise TypeError(
                f"{type(self).__name__} has no option {', '.join(map(repr, unknown))}: "
                f"choose from {', '.join(valid)}"
            )
        init(self, *arguments, **options)

    return checked


def with_shared_options(cls: type) -> str:
    """The class's docstring, continued with its bases' entries for the options that it shares."""
    own, *inherited = (inspect.cleandoc(c.__doc__ or "") for c in cls.__mro__)
    entries = {m[1]: m[0] for text in reversed(inherited) for m in _ENTRY.finditer(text)}
    missing = entries.keys() - set(_ENTRY.findall(own))
    shared = [entries[name] for name in inspect.signature(cls).parameters if name in missing]
    heading = ["", "Args:"] if shared and "\nArgs:" not in own else []
    return "\n".join([own, *heading, *shared])
