"""Names of methods and options, with errors that list the valid ones."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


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


def options_of(cls: type) -> list[str]:
    """The keywords that a class's constructor and those of its bases take."""
    signatures = [
        inspect.signature(vars(c)["__init__"]) for c in cls.__mro__ if "__init__" in vars(c)
    ]
    parameters = [p for signature in signatures for p in signature.parameters.values()]
    return sorted({p.name for p in parameters if p.kind == p.KEYWORD_ONLY})


def refuse_options(cls: type, unknown: Collection[str]) -> None:
    if unknown:
        raise TypeError(
            f"{cls.__name__} has no option {', '.join(map(repr, unknown))}: "
            f"choose from {', '.join(options_of(cls))}"
        )
