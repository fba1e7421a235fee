"""The parts of a picture that its blur does not fit, such as a subject that the camera followed.

Under a Gaussian prior of any local contrast, a part is likelier sharp than blurred if the inverse
filter, at a geometric mean of one, raises the energy of its gradients (Chakrabarti et al. 2010).
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.levels import far_strays
from ...camera.observation import Observation
from ...camera.spectrum import TINY, polar
from ...core.cache import idle
from ...core.kernels import mass, normalised
from ...core.pixels import CELL, closed, dilated, enclosed, fill_holes, in_cells, resize, shifts
from ...operators.field import KernelField, Kernels, as_channels, changed
from ...operators.fourier import (
    around_origin,
    fast_size,
    ifft,
    laplacian_spectrum,
    power,
    transfer_function,
)
from ...solvers.batch import mean, median, readable
from ..problem import blur_of
from .tuning import TUNING


@torch.no_grad()
def misfit(observation: Observation, kernels: Kernels) -> Tensor | None:
    """From zero to one, how much of each pixel to leave as it came; or None if that is nothing."""
    shape, size = observation.images.shape[2:], kernels.shape[-2:]
    pixels = math.sqrt(math.prod(shape) / TUNING.misfit_pixels)
    factor = max(math.ceil(max(size) / TUNING.misfit_kernel), math.ceil(pixels))
    small = [n // factor for n in shape]
    if max(size) == 1 or min(small) < max(TUNING.smallest_misfit, 2 * max(size) // factor):
        return None
    images, measured, white = observation.images, observation.measured, observation.measured.white
    # Holes and hot pixels would pass for sharp things.
    known = observation.masked(~far_strays(images, measured.lowest, measured.highest)) > 0
    grey, known = observation.grey() / white, known.all(1, keepdim=True)
    if observation.mask is not None:
        grey = fill_holes(grey, known)
    elif not idle(~known):
        near, count = (F.avg_pool2d(x, 5, 1, 2) for x in (grey * known, known.to(grey)))
        grey = grey.where(known, near / (count + TINY))
    grey = resize(grey, small)
    noise = observation.measured.band_noise / white / factor / observation.images.shape[1] ** 0.5
    if isinstance(kernels, KernelField):
        kernels = KernelField.over(kernels.kernels, small)
    else:
        kernels = kernels.mean(1, keepdim=True)
    kernels = changed(kernels, lambda k: normalised(resize(k, [-(-n // factor) for n in size])))
    odds, busy, stripes = _odds(grey, kernels, noise)

    # A clipped light fits no blur. But no blur leaves fine dark marks, as of print, amid white.
    clipped = observation.saturated().amax(1, keepdim=True)
    free = in_cells(resize(clipped.masked_fill(~known, 1), small)) < TUNING.misfit_clipped
    amid_white = closed(resize(clipped * known, small), 5)
    free = free | (in_cells(amid_white * (grey < 0.5)) > TUNING.misfit_clipped)
    sharp = free & (odds > TUNING.misfit_odds) & (stripes < TUNING.misfit_stripes)
    votes, voters = (F.avg_pool2d(cells.to(odds), 5, 1, 2) for cells in (sharp, free))
    seeds = votes > TUNING.misfit_share * voters.clamp_min(TUNING.misfit_quorum)
    parts, fitting = seeds.to(odds), busy * (odds < TUNING.fitting_odds)
    # A kernel that fits too little of the picture is the caller's choice, or no blur at all.
    parts = parts * (mean(fitting) > mean(parts) / 2) * (mean(parts) > TUNING.least_misfit)
    if readable(parts) and not parts.any():
        return None
    # The better the kernel fits the rest, the fainter an outline can be told from it.
    typical = median(odds, fitting > 0)
    unfit = odds > (TUNING.outline_share * typical).clamp_max(TUNING.fitting_odds)
    unblurred = odds > TUNING.misfit_odds
    for _ in range(TUNING.misfit_growth):
        # An outline is often broken, so cells that speak for no blur join across a gap.
        near, across = (F.max_pool2d(parts, side, 1, side // 2) for side in (3, 9))
        parts = across.where(unblurred, near.where(unfit, parts))
    gap = TUNING.misfit_gap
    parts = F.pad(closed(F.pad(parts, (gap,) * 4), gap), (-gap,) * 4)
    return F.interpolate(dilated(enclosed(parts), 3), shape, mode="bilinear")


def _odds(grey: Tensor, kernels: Kernels, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Twice each cell's log-odds a pixel for no blur, if it shows anything, and its stripiness."""

    def filtered(filters: Kernels) -> Tensor:
        return blur_of(filters, grey.shape[2:], "replicate")(grey)

    inverse = changed(kernels, _whitening)
    chance = TUNING.misfit_noise * mean(mass(as_channels(inverse).square())) * noise.square()
    plain = in_cells(filtered(_whitening(F.pad(grey.new_ones(1, 1, 1, 1), (4,) * 4))).square())
    undone = filtered(inverse)
    # The inverse filter is long, and carries some of a busy part into its flat surroundings.
    spill = TUNING.misfit_spill * dilated(plain, max(kernels.shape[-2:]) // CELL * 2 + 1)
    raised = (in_cells(undone.square()) - chance).relu() + TINY
    odds = raised / (plain + spill + TUNING.faint_misfit**2)
    busy = (plain > TUNING.faint_misfit**2 + noise.square()).to(plain)
    return odds.log(), busy, _stripiness(undone)


def _stripiness(image: Tensor) -> Tensor:
    """Around each cell, the gradients' coherence: one for a fence, and zero for gravel.

    A fence has a single frequency, and if the kernel weakens that, it passes for sharp.
    """
    down, across = (torch.sub(*shifts(image, axis, (1, -1))) for axis in (2, 3))
    products = torch.cat([down.square(), across.square(), down * across], 1)
    a, b, c = F.avg_pool2d(in_cells(products), 5, 1, 2).split(1, 1)
    return torch.hypot(a - b, 2 * c) / (a + b + TINY)


def _whitening(kernels: Tensor) -> Tensor:
    """The filters that leave white noise of a typical scene under these blurs."""
    side = 2 * max(kernels.shape[2:]) + 7
    grid = [fast_size(3 * side // 2)] * 2
    band = (-((polar(grid, 1, kernels)[0] / TUNING.misfit_band) ** 4)).exp()
    response = power(transfer_function(kernels, grid)) + TUNING.misfit_leakage * mass(
        kernels.square()
    )
    response = response / (mass(response.log() * band) / band.sum()).exp()
    filters = ifft((laplacian_spectrum(grid, kernels) * band / response).sqrt(), grid)
    taper = torch.hann_window(side + 2, False, device=kernels.device).to(kernels)[1:-1].sqrt()
    taper = taper[:, None] * taper
    filters = around_origin(filters, (side, side)) * taper
    return filters - mass(filters) * taper / taper.sum()
