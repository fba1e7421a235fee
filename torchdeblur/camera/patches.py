"""What the spectra of small patches tell: the camera's noise, and how fine the detail is.

Demosaicing, denoising and JPEG remove the finest frequencies, so noise must be read in the middle
band too. There the scene shows through, though least in the flattest patches and along the blur.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.fourier import fft, power
from ..solvers.batch import along_batch, ratio
from .spectrum import polar

SIDE = 16
_PATCHES = 2500
"""About how many are read, however large the image."""
_FLATTEST = 0.12
"""The share of them that counts as noise. Fewer hold less of the scene, and read less steadily."""
_COARSE, _MIDDLE, _FINE = (0.1, 0.17), (0.22, 0.3), (0.42, 0.71)
"""Bands, in cycles a pixel. Patches are ranked in the first, so the choice biases no other."""
_SECTORS = 6
_DETAIL = 1.5
"""A scale holds detail if its busiest patches exceed the noise this many times."""
_LEAST_NOISE = 0.002
"""In that test: what rounding and compression leave beside an edge, if none on flat ground."""
_ROUNDING = 0.3 / 255
_SMALLEST_COPY = 480
"""Pixels. A smaller copy says too little of the blur to be worth the saving."""


class Reading(NamedTuple):
    """For each image `(B,)`: `Camera`'s parts, and the level of the `busiest` patches."""

    noise: Tensor
    grain: Tensor
    shot: Tensor
    busiest: Tensor


def read_camera(grey: Tensor, trust: Tensor | None) -> dict[str, Tensor]:
    """The `noise`, `grain`, `shot` and `oversampling` of grey images with white at one.

    The first three are read at the finest scale that holds detail, or else at full size.
    """
    reading = chosen = _reading(grey, trust)
    oversampling = torch.ones_like(reading.noise)
    empty = ~_has_detail(reading)
    for factor in measurable_pitches(grey.shape[2:])[1:]:
        grey = F.avg_pool2d(grey, 2)
        trust = None if trust is None else F.avg_pool2d(trust, 2)
        reading = _reading(grey, trust)
        # Averaging lowers white noise by the factor of the reduction.
        at_full_size = reading._replace(noise=reading.noise * factor)
        chosen = Reading(*(a.where(empty, b) for a, b in zip(at_full_size, chosen, strict=True)))
        oversampling, empty = oversampling.masked_fill(empty, factor), empty & ~_has_detail(reading)
    parts = {"noise": chosen.noise, "grain": chosen.grain, "shot": chosen.shot}
    return {k: along_batch(v, grey) for k, v in (parts | {"oversampling": oversampling}).items()}


def measurable_pitches(shape: Sequence[int]) -> list[int]:
    """The values of `oversampling` that a picture of this shape can be found to have."""
    return [2**n for n in range(max((min(shape) // _SMALLEST_COPY).bit_length(), 1))]


def noise_spectrum(noise: Tensor, grain: Tensor, frequency: Tensor) -> Tensor:
    """The noise's power: level up to the middle band, and a Gaussian's beyond it."""
    beyond = (frequency.square() - (sum(_MIDDLE) / 2) ** 2).relu()
    return noise.square() * (-((2 * math.pi * grain) ** 2) * beyond).clamp_min(-20).exp()


def _has_detail(reading: Reading) -> Tensor:
    return reading.busiest > _DETAIL * reading.noise.clamp_min(_LEAST_NOISE)


def _reading(grey: Tensor, trust: Tensor | None) -> Reading:
    patches = _cut(grey)
    brightness = patches.mean((2, 3))
    taper = torch.hann_window(SIDE + 1, dtype=grey.dtype, device=grey.device)[1:]
    taper = taper[:, None] * taper / taper.square().sum()
    spectra = power(fft((patches - brightness[..., None, None]) * taper, (SIDE, SIDE))).flatten(2)
    coarse, middle, fine = (_sectors(band, grey) for band in (_COARSE, _MIDDLE, _FINE))
    activity = (spectra.detach() @ coarse).mean(2)

    # Saturated, black and masked patches are flat without being quiet.
    usable = (activity > 1e-12) & (patches.amax((2, 3)) < 0.98)
    if trust is not None:
        usable = usable & (_cut(trust).amin((2, 3)) > 0.99)
    usable = usable | ~usable.any(1, keepdim=True)
    logarithms = (spectra + 1e-14).log()

    def level(chosen: Tensor, band: Tensor) -> Tensor:
        """A geometric mean ignores the odd edge; Euler's constant makes it the true mean."""
        typical = (_shares(chosen, grey) @ logarithms + 0.5772).exp()
        return (typical @ band).amin((1, 2)).sqrt()

    flattest = _least(activity, usable, _FLATTEST)
    noise = level(flattest, middle)
    width = 2 * math.pi * math.sqrt(0.5**2 - (sum(_MIDDLE) / 2) ** 2)
    grain = (2 * (noise / level(flattest, fine)).detach().log().relu()).sqrt() / width
    busiest = _shares(_least(-activity, usable, 0.2), grey) @ spectra.detach() @ middle

    ends = [_least(activity, _least(s * brightness, usable, 1 / 3), 0.3) for s in (1, -1)]
    dark, bright = ((_shares(end, grey) @ brightness[..., None]).flatten().relu() for end in ends)
    lever = ((bright + 1e-3) / (dark + 1e-3)).log()
    # Where compression has emptied the fine band, it says nothing of the sensor.
    lower, upper = (level(end, fine).square() + _ROUNDING**2 for end in ends)
    growth = (upper / lower).log()
    # Between nearly equal brightnesses a slope means little.
    shot = (growth * lever / (lever.square() + 0.25)).clamp(-1, 1)
    return Reading(noise, grain, shot, busiest.mean((1, 2)).sqrt())


def _cut(grey: Tensor) -> Tensor:
    """Patches `(B, N, SIDE, SIDE)`, at an odd step so that they meet JPEG's blocks in every way."""
    step = max(5, round((grey[0].numel() / _PATCHES) ** 0.5)) | 1
    return grey[:, 0].unfold(1, SIDE, step).unfold(2, SIDE, step).flatten(1, 2)


def _sectors(band: tuple[float, float], like: Tensor) -> Tensor:
    """The matrix that averages a flat half spectrum over each direction within a band."""
    count = 1 if band == _COARSE else _SECTORS
    radius, sector = (x.flatten() for x in polar((SIDE, SIDE), count, like))
    inside = (radius >= band[0]) & (radius < band[1])
    members = (sector[:, None] == torch.arange(count, device=like.device)) & inside[:, None]
    return members.to(like.dtype) / members.sum(0)


def _least(values: Tensor, among: Tensor, share: float) -> Tensor:
    """Whether each of `values` `(B, N)` is in the lowest `share` of those marked `among`."""
    values = values.detach().masked_fill(~among, torch.inf)
    last = (share * among.sum(1, keepdim=True)).long()
    return values <= values.sort(1).values.gather(1, last)


def _shares(chosen: Tensor, like: Tensor) -> Tensor:
    """Weights `(B, 1, N)` that average the chosen patches."""
    weights = chosen.to(like.dtype)[:, None]
    return ratio(weights, weights.sum(2, keepdim=True))
