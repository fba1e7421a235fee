"""The response curve. A camera blurs light, and then stores a power of it."""

from dataclasses import dataclass

from torch import Tensor

from ..core.cache import raised


@dataclass(frozen=True)
class Curve:
    """Light = value ^ `gamma`, in units that make the slope one at the value `reference`.

    Noise and weights then mean the same on both sides of the curve, at that brightness. Below
    the value `toe` the curve is straight, which keeps its slope finite at black.
    """

    gamma: Tensor
    reference: Tensor
    toe: float = 1e-2

    def _power(self, values: Tensor) -> Tensor:
        return raised(values.abs().clamp_min(self.toe) / self.reference, self.gamma - 1)

    def light(self, values: Tensor) -> Tensor:
        return values * self._power(values) / self.gamma

    def values(self, light: Tensor) -> Tensor:
        """The inverse of `light`."""
        toe = (self.toe / self.reference) ** self.gamma
        scaled = (light.abs() * (self.gamma / self.reference)).maximum(toe)
        return light * self.gamma * raised(scaled, 1 / self.gamma - 1)

    def slope(self, values: Tensor, floor: float) -> Tensor:
        """The light for each step of value. It levels off for values under `floor`."""
        squares = (values.square() + floor**2) / (self.reference.square() + floor**2)
        return raised(squares, (self.gamma - 1) / 2)
