"""The image pyramid on which kernels are estimated from coarse to fine."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..core.pixels import resize
from ..operators.blur import Blur
from ..operators.differences import Gradient
from ..operators.fourier import laplacian_spectrum
from ..operators.frame import Frame
from ..solvers.batch import total
from .kernel_step import project

RATIO = 2**0.5
"""The step in scale between two levels."""


class Level:
    """A batch of grey images at one scale, and the same on the periodic grid of the FFT.

    Attributes:
        image: The images, `(B, 1, H, W)`.
        size: The kernel's window at this scale.
        depth: The number of levels finer than this one.
        observed: The images on the grid, continued smoothly beyond the frame.
        trust: On the grid, the mask inside the frame and zero outside it.
        observed_gradient: The two differences of `observed`, as channels.
        gradient_trust: `trust` for those differences.
        laplacian: The spectrum of ∇ᵀ∇ on the grid.
    """

    def __init__(
        self, image: Tensor, mask: Tensor | None, size: tuple[int, ...], depth: int = 0
    ) -> None:
        self.image, self.size, self.depth = image, size, depth
        self.frame = Frame(image.shape[2:], size, "unknown")
        self.grid = self.frame.grid
        self.gradient = Gradient(periodic=True)
        self.observed = self.frame.fill(image)
        self.mask = torch.ones_like(image[:1]) if mask is None else mask
        self.trust = self.frame.embed(self.mask)
        self.observed_gradient = self.gradient(self.observed)[:, 0]
        self.gradient_trust = self.trust * (self.trust + self.gradient(self.trust)[:, 0])
        self.laplacian = laplacian_spectrum(self.grid, image)

    def blur(self, kernel: Tensor) -> Blur:
        return Blur(kernel, self.frame.shape, whole_grid=True)


def depth_for(size: tuple[int, ...], smallest: int) -> int:
    """The number of steps down at which a kernel of `size` has about `smallest` taps a side."""
    return max(0, math.ceil(math.log2(max(size) / (smallest + 0.5)) / math.log2(RATIO)))


def levels(
    image: Tensor, mask: Tensor | None, size: tuple[int, ...], smallest: int
) -> Iterator[Level]:
    """From the scale at which the kernel has about `smallest` taps a side, upwards."""
    for depth in range(depth_for(size, smallest), 0, -1):
        shape = [max(round(n / RATIO**depth), 3) for n in image.shape[2:]]
        window = tuple(
            min(int(k / RATIO**depth + 1) // 2 * 2 + 1, shape[i]) for i, k in enumerate(size)
        )
        coarse_mask = None if mask is None else resize(mask, shape).square()
        yield Level(resize(image, shape), coarse_mask, window, depth)
    yield Level(image, mask, size)


def centroid(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The centre of mass as a row and a column, each `(B, 1, 1, 1)`."""
    rows, columns = (
        torch.arange(n, dtype=kernel.dtype, device=kernel.device) for n in kernel.shape[-2:]
    )
    return total(kernel * rows[:, None]), total(kernel * columns)


def support(kernel: Tensor, share: float) -> list[tuple[Tensor, Tensor]]:
    """Along each axis, the first and the last tap, but for a `share` of the mass at either end."""
    sums = (kernel.sum(other, keepdim=True).cumsum(5 - other) for other in (3, 2))
    return [(total((s < share).to(s.dtype)), total((s < 1 - share).to(s.dtype))) for s in sums]


def recentred(
    kernel: Tensor, size: tuple[int, ...], zoom: float = 1.0, exactly: bool = False
) -> Tensor:
    """The kernel in a window of `size`, enlarged by `zoom`, with its centre of mass in the middle.

    It stays off centre as far as it must to fit. Without a zoom it moves by whole pixels, so
    nothing is smeared, unless it must be centred `exactly`.
    """
    rows, columns = centring(kernel, size, zoom, exactly)
    return project(rows @ kernel @ columns.mT)


def centring(
    kernel: Tensor, size: tuple[int, ...], zoom: float, exactly: bool = True
) -> list[Tensor]:
    """The matrices with which `recentred` resamples the rows and the columns."""
    factors = []
    axes = zip(
        kernel.shape[-2:], size, centroid(kernel), support(kernel.detach(), 0.005), strict=True
    )
    for old, new, centre, (first, last) in axes:
        least, most = last - (new - 1) // 2 / zoom, first + new // 2 / zoom
        centre = centre.detach().clamp(least.minimum(most), least.maximum(most))
        # What cannot fit loses both ends alike, unless a far speck has drawn its middle off it.
        middle = (least + most) / 2
        centre = middle.where((least > most) & ((middle - centre).abs() < new / 4 / zoom), centre)
        taps = torch.arange(max(old, new), dtype=kernel.dtype, device=kernel.device)
        source = (taps[:new, None] - new // 2) / zoom + (
            centre if exactly or zoom != 1 else centre.round()
        )
        factors.append((1 - (source - taps[:old]).abs()).clamp_min(0))
    return factors
