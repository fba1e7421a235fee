"""How dark the sharp image can be. Rings around a bright thing dip below that."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.cache import idle
from ...core.pixels import closed, dilated, shifts
from ...solvers.batch import total
from .tuning import TUNING


def darkest(blurred: Tensor, kernel: Tensor, noise: Tensor, dazzled: Tensor) -> Tensor:
    """A lower bound at each pixel: the local ground, less as much as its dark marks allow.

    Blur makes a dark mark shallower by a factor that the kernel bounds. So where nothing dips
    below the ground by more than the noise, as on a sky or a wall, the sharp image cannot either.

    The foot of a bright step may hide a dark line, and counts as a dip. But where a pixel is
    `dazzled` by a saturated one, such a line cannot be told from a ring, and only troughs count.
    """
    sides = [side | 1 for side in kernel.shape[2:]]
    ground = _median(blurred, [max(side // 2, 3) for side in sides])
    least, chance = -dilated(-blurred, sides), TUNING.floor_noise * noise
    taps = total(kernel.abs()).square() / (total(kernel.square()) * kernel.shape[1])
    deepening = TUNING.floor_depth * taps.sqrt()
    floor = ground - chance - deepening * (ground - least - chance).relu()
    if idle(dazzled):
        return floor
    trough = dilated(closed(blurred, sides) - blurred, sides)
    beside_light = least - chance - deepening * (trough - 2 * chance).relu()
    return floor.maximum(beside_light).where(dazzled, floor)


def _median(x: Tensor, steps: Sequence[int]) -> Tensor:
    """Along each axis in turn, the median of five pixels that lie a step apart."""
    for axis, step in enumerate(steps, start=2):
        a, b, c, d = shifts(x, axis, [n * step for n in (-2, -1, 1, 2)])
        low = torch.maximum(a.minimum(b), c.minimum(d))
        high = torch.minimum(a.maximum(b), c.maximum(d))
        x = x.minimum(low.maximum(high)).maximum(low.minimum(high))
    return x
