"""Work on a large image in strips of rows that stay in a CPU's cache: overlap and save.

The kernel is real, so one complex transform carries two strips, as its real and imaginary parts.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from ..core.pixels import wrapped
from ..solvers.batch import is_plain
from .fourier import at_origin, pair_filtered

_HEIGHTS = 256, 288, 300, 320, 324, 360, 384, 400
"""Of a strip, in pixels."""
_TALLEST_KERNEL = 64
"""With a taller one the overlaps cost more than the cache saves."""
_FEWEST_PIXELS = 2**21


def pay(kernel: Tensor, grid: Sequence[int], *planes: Tensor) -> bool:
    """Only without gradients, since each strip's would be as large as the image."""
    return (
        len(grid) == 2
        and grid[0] >= 2 * _HEIGHTS[-1]
        and math.prod(grid) >= _FEWEST_PIXELS
        and kernel.shape[-2] <= _TALLEST_KERNEL
        and kernel.dtype in (torch.float32, torch.float64)
        and all(x.shape[-2:] == tuple(grid) and x.dtype == kernel.dtype for x in planes)
        and all(map(is_plain, (kernel, *planes)))
    )


class Strips:
    """Of a periodic `grid`, with overlaps for work that applies the kernel in so many `passes`."""

    def __init__(self, kernel: Tensor, grid: Sequence[int], passes: int = 1) -> None:
        (self.rows, columns), self.margin = grid, passes * (kernel.shape[-2] // 2)
        self.height = min(_HEIGHTS, key=lambda n: n * self._pairs(n))
        self.step = self.height - 2 * self.margin
        self.response = torch.fft.fft2(at_origin(kernel, (self.height, columns)), norm="forward")
        self.conjugate = self.response.conj_physical()

    def convolve(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.response)

    def correlate(self, pair: Tensor) -> Tensor:
        return pair_filtered(pair, self.conjugate)

    def cut(self, x: Tensor) -> Iterator[Tensor]:
        """Pairs of strips, `(..., height, columns, 2)`."""
        for top in range(0, self.rows, 2 * self.step):
            strips = (wrapped(x, -2, n - self.margin, self.height) for n in (top, top + self.step))
            yield torch.view_as_real(torch.complex(*strips))

    def joined(self, pairs: Iterable[Tensor]) -> Tensor:
        """The image that these would be cut from."""
        result = None
        for number, strip in enumerate(strip for pair in pairs for strip in pair.unbind(-1)):
            if result is None:
                result = strip.new_empty(*strip.shape[:-2], self.rows, strip.shape[-1])
            place = result[..., number * self.step : (number + 1) * self.step, :]
            place.copy_(strip.narrow(-2, self.margin, place.shape[-2]))
        assert result is not None
        return result

    def _pairs(self, height: int) -> int:
        return math.ceil(self.rows / (height - 2 * self.margin) / 2)
