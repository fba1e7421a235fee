"""Names of methods and options, with errors that list the valid ones."""

from collections.abc import Collection, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
IN_COMMAND = ContextVar("in_command", default=False)
"""Whether messages are read by a user of the command."""


def option(name: str, value: object = None, *, flag: str | None = None) -> str:
    """An argument as a message names it: as the caller would write it, in Python or as a flag."""
    if not IN_COMMAND.get():
        return name if value is None else f"{name}={value}"
    flag = flag or "--" + name.replace("_", "-")
    return flag if value is None else f"{flag} {value}"


def one_of(what: str, name: str, valid: Collection[str]) -> str:
    if not isinstance(name, str) or name not in valid:
        raise ValueError(f"unknown {what} {name!r}: choose from {', '.join(valid)}")
    return name


def named(
    what: str, choice: str | T, classes: Mapping[str, type[T]], base: type[T], /, **options: Any
) -> T:
    """The instance that `choice` is, or one built from the class that it names."""
    if isinstance(choice, str):
        return classes[one_of(what, choice, classes)](**options)
    if not isinstance(choice, base):
        raise TypeError(
            f"the {what} must be an instance of {base.__name__} or one of {', '.join(classes)}, "
            f"not {choice!r}"
        )
    if options:
        raise TypeError(
            f"{', '.join(options)} cannot be applied to a {what} that is already built: "
            f"pass them to {type(choice).__name__}(...)"
        )
    return choice
