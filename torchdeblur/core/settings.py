"""Numeric settings, each of which may be a number, a tensor with one value an image, or learnt."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from ..solvers.batch import along_batch, readable
from .migration import with_new_options

M = TypeVar("M", bound="Configurable")


class Learnable(nn.Module):
    """A setting that an optimiser may change and that stays inside its range.

    Args:
        value: The first value.
        iterations: Learn this many values, one for each iteration. Later iterations use the last.
        low: The value stays above this.
        high: The value stays below this.
    """

    def __init__(
        self,
        value: float,
        *,
        iterations: int | None = None,
        low: float = 0.0,
        high: float = math.inf,
    ) -> None:
        super().__init__()
        if not -math.inf < low < value < high:
            raise ValueError(f"the first value, {value}, must lie between {low} and {high}")
        self.low, self.high = low, high
        raw = math.log(value - low) - (math.log(high - value) if high < math.inf else 0)
        steps = 1 if iterations is None else count("iterations", iterations)
        self.raw = nn.Parameter(torch.full((steps,), raw))

    def forward(self, iteration: int = -1) -> Tensor:
        raw = self.raw[min(iteration, len(self.raw) - 1)]
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32)).clamp(-40, 40)
        if self.high < math.inf:
            return self.low + (self.high - self.low) * raw.sigmoid()
        return self.low + raw.exp()


Setting = float | Tensor | Learnable


def count(name: str, value: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def resolve(setting: Setting, like: Tensor, iteration: int = -1) -> Tensor:
    """The setting as a tensor that broadcasts against the batch `like`."""
    if isinstance(setting, Learnable):
        setting = setting(iteration)
    if not isinstance(setting, Tensor):
        return like.new_full((), setting)
    if setting.ndim == 1:
        if setting.shape[0] not in (1, like.shape[0]):
            raise ValueError(f"a setting has {len(setting)} values for {len(like)} images")
        setting = along_batch(setting, like)
    return setting.to(like.device, like.dtype)


def varies(*settings: Setting | None) -> bool:
    """Whether any of the settings changes from one iteration to the next."""
    return any(isinstance(s, Learnable) and len(s.raw) > 1 for s in settings)


class Configurable(nn.Module):
    """A module whose tensor settings follow `.to()` and are saved in its `state_dict`."""

    def __init__(self) -> None:
        super().__init__()
        self._settings: list[str] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_new_options(type(self), state))

    def configure(
        self,
        *,
        above: float = -math.inf,
        least: float = 0.0,
        most: float = math.inf,
        **settings: object,
    ) -> None:
        """Store settings that must be finite, greater than `above`, and from `least` to `most`."""
        for name, value in settings.items():
            if not (value is None or isinstance(value, Learnable)):
                value = _checked(name, value, above, least, most)
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
            self._settings.append(name)

    def view(self) -> Self:
        """A copy that shares its tensors and parts, so that gradients reach the original's."""
        return self.view_as(type(self))

    def view_as(self, kind: type[M]) -> M:
        """The same as another kind of module, which has no setting that this one lacks."""
        view = object.__new__(kind)
        view.__dict__.update(self.__dict__)
        view._parameters, view._buffers = dict(self._parameters), dict(self._buffers)
        view._modules = dict(self._modules)
        return view

    def with_settings(self, change: Callable[[str, Tensor], Tensor]) -> Self:
        """A view of this module and its parts with `change` applied to each tensor setting."""
        view = self.view()
        view._modules = {
            name: child.with_settings(change) if isinstance(child, Configurable) else child
            for name, child in self._modules.items()
        }
        for name in self._settings:
            if isinstance(value := getattr(self, name), Tensor):
                view._parameters.pop(name, None)
                view._buffers[name] = change(name, value)
        return view

    def for_images(self, rows: slice | Tensor, batch: int) -> Self:
        """A view for some rows of a batch, with the settings that are per image cut to match."""

        def cut(name: str, value: Tensor) -> Tensor:
            if value.ndim not in (1, 4, 5) or len(value) == 1:
                return value
            if len(value) != batch:
                raise ValueError(f"{name} has {len(value)} values for {batch} images")
            return value[rows.to(value.device) if isinstance(rows, Tensor) else rows]

        return self if isinstance(rows, slice) and rows == slice(None) else self.with_settings(cut)

    def extra_repr(self) -> str:
        plain = {k: v for k, v in vars(self).items() if isinstance(v, str | int | float)}
        return ", ".join(f"{k}={v!r}" for k, v in plain.items() if k != "training" and k[0] != "_")


def _checked(name: str, value: object, above: float, least: float, most: float) -> float | Tensor:
    if type(value) is float and math.isfinite(value) and value > above and least <= value <= most:
        return value
    try:
        values = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, a tensor or Learnable, not {value!r}") from None
    if (
        readable(values)
        and not (values.isfinite() & (values > above) & (values >= least) & (values <= most)).all()
    ):
        bounds = f"{'(' if above >= least else '['}{max(above, least)}, {most}]"
        raise ValueError(f"{name} must be finite and in {bounds}, not {value}")
    if isinstance(value, Tensor):
        return value
    return values.float() if values.ndim else float(value)  # type: ignore[arg-type]
