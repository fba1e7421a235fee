"""Whether an image is a photograph. Only then may a curve be undone, or the network be used.

That takes evidence: the caller's or the file's word, natural colours, or a blur that only a camera
makes. All other data are linear measurements.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.observation import Observation
from ...camera.spectrum import TINY
from ...core.kernels import mass, moments, normalised
from ...core.resampling import taps
from ...operators.field import Kernels, as_channels
from ...operators.fourier import fft, ifft
from ...solvers.batch import along_batch, mean, total
from ..exposure.tuning import TUNING as EXPOSURE
from .tuning import TUNING


@torch.no_grad()
def are_photographs(observation: Observation, kernels: Kernels | None) -> Tensor:
    """For each image, shaped to broadcast."""
    camera, measured = observation.camera, observation.measured
    if camera.photograph is not None:
        return camera.photograph > 0
    found = torch.zeros_like(observation.unit, dtype=torch.bool)
    if observation.images.ndim == 4 and camera.gain is None and camera.offset is None:
        coloured = _has_natural_colours(observation)
        shaken = found if kernels is None else _is_a_cameras(as_channels(kernels))
        empty, large = _grounds(observation)
        # Glowing things in the dark are stars or stained cells, unless more speaks against that.
        found = (shaken & (coloured | large)).where(empty, coloured | shaken)
        chance = EXPOSURE.floor_noise * measured.noise + EXPOSURE.toe / 10 * measured.white
        # Data that go well below zero have had a level subtracted.
        found = found & (measured.lowest >= -chance)
    return found if camera.gamma is None else found | (camera.gamma != 1)


def _grounds(observation: Observation) -> tuple[Tensor, Tensor]:
    """Whether each is mostly dark and empty, and whether it has large bright parts."""
    measured = observation.measured
    tones = measured.sample.mean(1, keepdim=True) - measured.lowest
    ground = TUNING.empty_level * (measured.highest - measured.lowest)
    ground = ground + EXPOSURE.floor_noise * measured.grey_noise
    bright = mean((tones > (measured.highest - measured.lowest) / 2).to(tones))
    return mean((tones <= ground).to(tones)) > TUNING.empty_share, bright > TUNING.bright_share


def _has_natural_colours(observation: Observation) -> Tensor:
    """Red, green and blue share their edges, as the channels of different dyes do not."""
    sample = observation.measured.sample / observation.measured.white
    if sample.shape[1] != 3 or min(sample.shape[2:]) < 8:
        return torch.zeros_like(observation.unit, dtype=torch.bool)
    small = F.avg_pool2d(sample, 3)
    edges = torch.cat([small.diff(dim=axis).flatten(2) for axis in (2, 3)], 2)
    products = edges @ edges.mT
    lengths = (products.diagonal(0, 1, 2) + TINY).rsqrt()
    likeness = (products * lengths[:, None] * lengths[..., None]).flatten(1).amin(1)
    # Three copies of a grey image have no colour.
    differ = (sample != sample[:, :1]).flatten(1).any(1)
    return along_batch(differ & (likeness > TUNING.shared_edges), sample)


def _is_a_cameras(kernels: Tensor) -> Tensor:
    """A path of motion, or the even disk of a missed focus. An instrument's PSF has a round core.

    Its core is like the Gaussian with the moments of its square. Where rings or spikes spoil that
    likeness, it still looks the same after half a turn, or it has the wide wings of diffraction.
    """
    kernels = normalised(kernels.relu())
    squares = normalised(kernels.square())
    y, x, a, b, c = moments(squares)
    y, x = taps(kernels.shape[2], kernels)[:, None] - y, taps(kernels.shape[3], kernels) - x
    # A pixel's own width keeps the moments of a line apart from zero.
    a, b = a + 1 / 24, b + 1 / 24
    determinant = a * b - c * c
    gaussian = ((2 * c * x * y - b * y * y - a * x * x) / (4 * determinant)).exp()
    peaked = mass(kernels * gaussian) / (mass(kernels.square()) * mass(gaussian.square())).sqrt()
    # The convolution with itself peaks at Σ k² if it is symmetric about any point.
    grid = [2 * n for n in kernels.shape[2:]]
    turned = ifft(fft(kernels, grid).square(), grid).amax((2, 3), True) / mass(kernels.square())
    long = (a + b) / determinant.sqrt() > TUNING.longest_core + 1 / TUNING.longest_core
    even = mass(kernels * squares) < TUNING.even_disk * mass(kernels.square())
    even = even & (mass(kernels.square()) < 1 / 7)
    core, lit = (mass(kernels > share * kernels.amax((2, 3), True)) for share in (1e-2, 1e-5))
    uneven = (peaked < TUNING.likeness) & (turned < TUNING.likeness)
    # Of a field's kernels most must be, and its points abstain.
    is_a_cameras = (long | even | uneven) & (lit < TUNING.wings * core)
    return 2 * total(is_a_cameras) > total(lit > 1)
