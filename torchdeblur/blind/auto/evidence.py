"""How strongly an image's power spectrum bears out a kernel.

Alternation can fit a kernel to a latent image that it invented. This test has no latent image: it
is the marginal likelihood under a Gaussian prior, which is high only if the blurred image lacks
the frequencies that the kernel removes.
"""

import math

import torch
from torch import Tensor

from ...operators.differences import Gradient
from ...operators.fourier import fast_size, fft, laplacian_spectrum, power, transfer_function
from ...solvers.batch import epsilon, total
from .tuning import TUNING


def evidence(image: Tensor, noise: Tensor, kernel: Tensor) -> Tensor:
    """The log-likelihood of each kernel over that of no blur, for each frequency, as `(B,)`.

    The scene's own power is fitted freely in each of a few directions and bands, so a kernel earns
    nothing for merely smoothing, or for echoing the lie of the scene.
    """
    grid = [fast_size(n) for n in image.shape[2:]]
    rows, columns = (_taper(n, image) for n in image.shape[2:])
    taper = rows[:, None] * columns
    observed = (
        power(fft(Gradient()(image)[:, 0] * taper, grid)).sum(1, keepdim=True)
        / taper.square().sum()
    )
    floor = (noise.square() + epsilon(image) ** 2) * laplacian_spectrum(grid, image) + epsilon(
        image
    ) ** 2
    cells = _cells(grid, image).expand_as(observed).flatten(1)

    def by_cell(x: Tensor) -> Tensor:
        sums = x.new_zeros(x.shape[0], TUNING.sectors * TUNING.bands).scatter_add(
            1, cells, x.flatten(1)
        )
        return sums.gather(1, cells).view_as(x)

    def surprise(response: Tensor) -> Tensor:
        signal = response * by_cell(observed) / by_cell(response) + floor * 1e-3
        for _ in range(4):
            share = signal / (signal + floor)
            signal = signal * (by_cell(share * observed / (signal + floor)) + 1e-6) / by_cell(share)
        return (
            total((signal + floor).log() + observed / (signal + floor)).flatten() / cells.shape[1]
        )

    response = power(transfer_function(kernel, grid)) + TUNING.leakage * total(kernel.square())
    return surprise(torch.ones_like(response)) - surprise(response)


def _taper(length: int, like: Tensor) -> Tensor:
    position = torch.linspace(0, 1, length + 2, dtype=like.dtype, device=like.device)[1:-1]
    return ((5 * torch.minimum(position, 1 - position)).clamp_max(1) * (math.pi / 2)).sin().square()


def _cells(grid: list[int], like: Tensor) -> Tensor:
    down = torch.fft.fftfreq(grid[0], device=like.device)[:, None]
    across = torch.fft.rfftfreq(grid[1], device=like.device)
    sector = (down.atan2(across) * (TUNING.sectors / math.pi)).round().long() % TUNING.sectors
    band = (down.hypot(across) * 10).long().clamp_max(TUNING.bands - 1)
    return band * TUNING.sectors + sector
