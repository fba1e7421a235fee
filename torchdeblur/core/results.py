"""What all results can do: give some of their images, and move to another device."""

from collections.abc import Callable
from copy import copy
from dataclasses import is_dataclass
from typing import Any, Self

from torch import Tensor


def changed_fields(result: Any, change: Callable[[str, Any], Any]) -> Any:
    """With `change` applied to each field that is given, also within a camera."""

    def own(name: str, value: Any) -> Any:
        return changed_fields(value, change) if is_dataclass(value) else change(name, value)

    # A copy, since to check its values again would wait for their device.
    changed = copy(result)
    vars(changed).update({name: own(name, x) for name, x in vars(result).items() if x is not None})
    return changed


class Result:
    """The base of a dataclass whose tensors have the batch first, if the input was one."""

    def to(self, *arguments: Any, **options: Any) -> Self:
        """With its tensors on another device or in another precision, as by `Tensor.to`."""

        def moved(_: str, value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            result = value.to(*arguments, **options)
            return result if value.is_floating_point() else value.to(result.device)

        return changed_fields(self, moved)

    def __len__(self) -> int:
        if not self._is_batch():
            raise TypeError("this is the result for one image, and not for a batch")
        return len(self._first())

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int | slice | Tensor | list[int]) -> Self:
        """That of one image, as if it had come alone; or that of a part of the batch."""
        count = len(self)
        if isinstance(index, int) and not -count <= index < count:
            raise IndexError(f"there is no image {index} among {count}")
        return changed_fields(self, lambda name, value: self._part(name, value, index))

    def _part(self, name: str, value: Any, index: Any) -> Any:
        if isinstance(value, list):
            rows = index if isinstance(index, int | slice) else None
            return [value[n] for n in index] if rows is None else value[rows]
        if not isinstance(value, Tensor):
            return value
        return value[index, 0] if name == "kernel" and isinstance(index, int) else value[index]

    def _first(self) -> Any:
        raise NotImplementedError

    def _is_batch(self) -> bool:
        return isinstance(self._first(), Tensor) and self._first().ndim >= 4
