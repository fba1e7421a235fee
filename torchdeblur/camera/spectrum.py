"""The power spectrum of a picture's gradients, and the noise that shows in a kernel's zeros."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.kernels import mass
from ..core.pixels import resize
from ..operators.fourier import fast_size, fft, laplacian_spectrum, power, transfer_function
from ..solvers.batch import along_batch, mean, ratio, total

TINY = 1e-12
"""Added to squared levels, so that a flat image has finite roots and gradients."""
_BUSY = 2.0
"""Parts with more than this many times the typical energy count less, so lamps cannot rule."""
_NEIGHBOURHOOD = 5.0
"""Pixels over which the contrast is levelled before a spectrum is taken."""
_BAND = 0.15, 0.3
"""Cycles for each pixel of detail: a blur's zeros are deep there, and compression leaves noise."""
_DEEPEST = 0.1
"""The share of that band that counts as the zeros."""
_SECTORS = 6


def busyness(gradient: Tensor, radius: float) -> Tensor:
    """One in flat parts, and growing with the energy of the gradients around each pixel."""
    energy = gradient.square().sum(1, keepdim=True)
    typical = 2 * mean((energy + TINY).sqrt()).square()
    shape = energy.shape[2:]
    coarse = resize(energy, [max(round(n / radius), 2) for n in shape])
    return 1 + F.interpolate(coarse, shape, mode="bilinear") / (_BUSY * typical)


def gradient_spectrum(gradient: Tensor, mask: Tensor) -> tuple[Tensor, list[int]]:
    """The periodogram, levelled so that all parts of the picture have a say, and its grid."""
    rows, columns = (_taper(n, gradient) for n in gradient.shape[2:])
    weights = busyness(gradient, _NEIGHBOURHOOD).rsqrt() * mask * rows[:, None] * columns
    grid = [fast_size(n) for n in gradient.shape[2:]]
    spectrum = power(fft(gradient * weights, grid)).sum(1, keepdim=True)
    return spectrum / (total(weights.square()) + TINY), grid


def polar(grid: Sequence[int], sectors: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """For a half spectrum, each frequency in cycles a pixel, and the number of its direction."""
    down = torch.fft.fftfreq(grid[0], device=like.device, dtype=like.dtype)[:, None]
    across = torch.fft.rfftfreq(grid[1], device=like.device, dtype=like.dtype)
    return down.hypot(across), (down.atan2(across) * (sectors / math.pi) + 0.49).floor() % sectors


def noise_in_zeros(
    gradient: Tensor, mask: Tensor, kernel: Tensor, pitch: Tensor
) -> tuple[Tensor, Tensor]:
    """The deviation of what is left where the kernel lets nothing through, and how shallow that is.

    What is left is the noise, free of the scene's texture, plus whatever the kernel gets wrong. The
    second value is the scene's power there over its mean: near one, the first means nothing. Where
    the blur varies, the channels of `kernel` are samples of it.
    """
    spectrum, grid = gradient_spectrum(gradient, mask)
    spectrum = spectrum / (laplacian_spectrum(grid, gradient) + TINY)
    radius, sector = polar(grid, _SECTORS, gradient)
    band = (radius * pitch > _BAND[0]) & (radius * pitch < _BAND[1])
    # A scene's power falls with the square of the frequency.
    scene = power(transfer_function(kernel, grid)).mean(1, keepdim=True) / (radius.square() + TINY)
    scene = scene.expand_as(spectrum)
    ranked = scene.detach().masked_fill(~band, torch.inf).flatten(1).sort(1).values
    last = (_DEEPEST * total(band)).long().flatten(1)
    zeros = band & (scene <= along_batch(ranked.gather(1, last), scene))

    def over(part: Tensor, values: Tensor) -> Tensor:
        return ratio(mass(values * part), mass(part).to(values))

    # Scenes are richer in some directions, so each is compared with itself.
    parts = band & (sector == torch.arange(_SECTORS, device=sector.device)[:, None, None])
    depths = ratio(over(zeros, scene * parts), over(parts, scene))
    leak, share = total(depths * over(parts, spectrum)), total(depths)
    variance = (over(zeros, spectrum) - leak).relu() / (1 - share).clamp_min(0.1)
    return (variance + TINY).sqrt(), share


def _taper(length: int, like: Tensor) -> Tensor:
    position = torch.linspace(0, 1, length + 2, dtype=like.dtype, device=like.device)[1:-1]
    return ((5 * torch.minimum(position, 1 - position)).clamp_max(1) * (math.pi / 2)).sin().square()
