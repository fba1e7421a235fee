"""The camera's curve, from what is left where the blur lets nothing through.

Only in linear light is the blur a convolution, and under any other curve the kernel's zeros fill
up. Let A be the spectrum of the gradients halfway between two curves, and D the second's less the
first's. The light is A + c D for the c at which the zeros are emptiest,

    c = − Σ W Re(A D̄) / Σ W |D|².

W is the reciprocal of the power that the kernel and the noise explain, less its mean in each band.
So only the zeros count, and not whether a curve happens to flatter the scene.
"""

import math

import torch
from torch import Tensor

from ..camera.spectrum import TINY, polar
from ..operators.fourier import fft, laplacian_spectrum, power
from .patches import Patches, differences, squared_length, summed, tent

_SECTORS, _RINGS = 8, 6
_HIGHEST = 0.25
"""Cycles a pixel. Beyond it noise and compression fill the zeros."""
_LEAKAGE = 0.3
"""The share of a kernel's mean power that its errors put there."""
_NEIGHBOURHOOD = 12
"""Pixels over which both curves are given the same contrast."""
_DOUBT = 50
"""The weight of the guess, beside Σ W |D|². A telling picture has ten times as much."""


def bend_of(patches: Patches, kernels: Tensor, guess: Tensor | float) -> Tensor:
    """The share `(B,)` of the second curve in the light, for kernels `(B, P or 1, h, w)`."""
    grid, like = patches.light.shape[3:], patches.light
    gradients = differences(like[:, :, :, None])
    near = tent(grid[0] - 1, _NEIGHBOURHOOD, like)
    straight, bent = (near @ squared_length(gradients) @ near).add(TINY).unbind(2)
    first, second = gradients[:, :, 0], gradients[:, :, 1] * (straight / bent).sqrt()
    taper = (patches.inset[..., 1:, :-1] / 24).clamp(0, 1).mul(math.pi / 2).sin().square()
    taper = taper * patches.gradient_trust()
    middle, change = (fft(x * taper, grid) for x in (first.lerp(second, 0.5), second - first))

    radius, sector = (x.flatten() for x in polar(grid, _SECTORS, like))
    band = radius.argsort(stable=True)[: int(math.pi / 2 * (_HIGHEST * grid[0]) ** 2)]
    cell = (radius * (_RINGS / _HIGHEST)).floor().clamp_max(_RINGS - 1) * _SECTORS + sector
    cells = (cell[band, None] == torch.arange(_RINGS * _SECTORS, device=like.device)).to(like)

    def banded(spectra: Tensor) -> Tensor:
        return spectra.flatten(3)[..., band].sum(2)

    def share(x: Tensor, whole: Tensor) -> Tensor:
        return (x @ cells / (whole @ cells + TINY)) @ cells.T

    kernels = kernels[:, :, None]
    response = banded(power(fft(kernels, grid)).add(summed(kernels.square()), alpha=_LEAKAGE))
    signal = share(banded(power(middle)), response) * response
    noise = 2 * patches.noise.square() * summed(taper.square()) * laplacian_spectrum(grid, like)
    weights = 1 / (signal + banded(noise) + TINY)
    weights = weights - share(weights * signal, signal)
    cross, precision = (
        (weights * banded(x)).sum((1, 2)) for x in ((middle * change.conj()).real, power(change))
    )
    # A kernel without zeros in the band tells nothing.
    cross, precision = cross * (precision > 0), precision.relu()
    return (precision / 2 - cross + _DOUBT * guess) / (precision + _DOUBT)
