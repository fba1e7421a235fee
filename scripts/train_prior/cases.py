"""Training cases: pieces of simulated pictures, measured as a user's picture would be."""

import random
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from kernels import estimated, log_uniform, true_kernel
from scenes import SIDE, Scenes
from torch import Tensor

from torchdeblur import Camera
from torchdeblur.camera.observation import Observation, observe
from torchdeblur.core.kernels import in_own_window, mass
from torchdeblur.nonblind.exposure.calibration import fitted_camera
from torchdeblur.nonblind.problem import Problem, blur_of
from torchdeblur.operators import Blur, Diagonal, Downsample, Operator, gaussian_kernel
from torchdeblur.solvers.driver import Loop
from torchdeblur.transforms import RandomCamera, Shot

_PIECES, _SAMPLED = 3, 120
_SIZES = {(25, 5, 96): 0.4, (41, 19, 128): 0.44, (65, 39, 160): 0.12, (97, 61, 200): 0.04}
"""The kernel's window, its least size and the FFT's grid, with the share of cases."""


class Case(NamedTuple):
    """A problem, and the `sharp` image on its whole grid. A display clips that at `white`."""

    problem: Problem
    sharp: Tensor
    white: Tensor


def _laboratory() -> RandomCamera:
    noise = log_uniform(0.003, 0.055) if random.random() < 0.9 else log_uniform(0.0003, 0.1)
    raw = random.random() < 0.25
    quiet = {"grain": (0, 0.8 * raw), "shot": (0, 0.8 * raw), "sharpening": 0, "quality": None}
    return RandomCamera(gamma=1, lights=0.04, noise=(0.7 * noise, 1.4 * noise), **quiet)


def _pocket() -> RandomCamera:
    noise, processed = log_uniform(0.004, 0.04), random.random() < 0.75
    return RandomCamera(
        gamma=(1.5, 2.4) if random.random() < 0.8 else 1,
        lights=0.25,
        noise=(0.6 * noise, 1.3 * noise) if processed else (0.3 * noise, 0.6 * noise),
        grain=(0.3, 1.0) if processed else (0, 0.3),
        shot=(-0.3, 0.8),
        sharpening=(0, 0.9 * processed),
        quality=(70, 98) if processed and random.random() < 0.75 else None,
    )


def _with_subject(shot: Shot, camera: RandomCamera, scenes: Tensor, kernels: Tensor) -> Tensor:
    """Some of the pictures with a part whose blur is another size, as at another depth."""
    window, zoom = kernels.shape[2], random.uniform(0.1, 0.8)
    zooms = torch.eye(2, 3, device=kernels.device).repeat(len(kernels), 1, 1) / zoom
    grid = F.affine_grid(zooms, kernels.shape, align_corners=False)
    smaller = F.grid_sample(kernels, grid, align_corners=False)
    smaller[:, :, window // 2, window // 2] += 1e-3
    other = camera.shoot(scenes, kernel=smaller).blurred
    part = F.interpolate(torch.randn_like(scenes[:, :1, :4, :4]), (SIDE, SIDE), mode="bicubic")
    return shot.blurred.lerp(other, (8 * (part - 0.5)).clamp(0, 1))


def _blown_out(scenes: Tensor) -> Tensor:
    """With their brightest parts far beyond white, as a window or the sky may be."""
    grey = scenes.mean(1, keepdim=True)
    level = grey.flatten(1).quantile(random.uniform(0.6, 0.98), 1).view(-1, 1, 1, 1)
    return scenes * (1 + log_uniform(0.5, 6) * (60 * (grey - level)).sigmoid())


def _severity(laboratory: bool) -> float:
    """Of a kernel's error. Even one that was measured in a laboratory is slightly wrong."""
    usual = random.random() * (1.8 if random.random() < 0.25 else 1)
    return usual * random.random() if laboratory else usual


def _toned(images: Tensor, contrast: float) -> Tensor:
    """Under the S-curve that cameras add to the power, and that the method does not know."""
    shown = images.clamp(0, 1)
    return images + contrast * shown * (1 - shown) * (2 * shown - 1)


def _holes(images: Tensor) -> Tensor:
    cells = random.choice([SIDE, SIDE, SIDE // 4, SIDE // 16])
    kept = torch.rand(len(images), 1, cells, cells) > log_uniform(0.002, 0.3)
    return F.interpolate(kept.to(images), (SIDE, SIDE))


class Drawn(NamedTuple):
    """`sharp` scenes, their `true` kernels and those that are `given`, and the pieces' `grid`."""

    sharp: Tensor
    true: Tensor
    given: Tensor
    grid: int
    laboratory: bool


def drawn(scenes: Scenes, batch: int) -> Drawn:
    """The part of the work that only a CPU can do."""
    (window, least, grid), *_ = random.choices(list(_SIZES), list(_SIZES.values()))
    laboratory = random.random() < 0.48
    grey, exact = (0.35, 0.55) if laboratory else (0.12, 0.12)
    sharp = scenes.batch(batch, SIDE, random.random() < grey)
    kernels = [true_kernel(window, least) for _ in range(batch)]
    found = [k if random.random() < exact else estimated(k, _severity(laboratory)) for k in kernels]
    return Drawn(sharp, torch.cat(kernels), in_own_window(torch.cat(found)), grid, laboratory)


def _pictures(own: Drawn, device: torch.device) -> tuple[Observation, Tensor, Tensor]:
    """Measured pictures, the kernels that the method is given, and the sharp images."""
    (sharp, true, given), laboratory = (x.to(device) for x in own[:3]), own.laboratory
    camera, batch = _laboratory() if laboratory else _pocket(), len(sharp)
    sharp = _blown_out(sharp) if random.random() < (0.04 if laboratory else 0.1) else sharp
    torch.manual_seed(seed := random.getrandbits(63))
    shot = camera.shoot(sharp, kernel=true)
    blurred, truth = shot.blurred, shot.unclipped
    if not laboratory and random.random() < 0.12:
        # The same draws give the same lamps and the same camera.
        torch.manual_seed(seed)
        blurred = _with_subject(shot, camera, sharp, true)
    if not laboratory:
        contrast = random.uniform(-0.2, 0.7) if random.random() < 0.6 else 0
        blurred, truth = (255 * _toned(blurred, contrast)).round() / 255, _toned(truth, contrast)
    # A measured curve tends to be too straight.
    gamma = 1 + (shot.camera.gamma - 1) * sharp.new_empty(batch).uniform_(0.5, 1.15)
    gamma = torch.ones_like(gamma) if random.random() < 0.08 else gamma
    mask = _holes(blurred) if random.random() < 0.06 else None
    observation = observe(blurred, mask, Camera(gamma=gamma)).calibrated()
    observation = fitted_camera(observation, given)
    return observation.normalised(observation.measured.white), given, truth


def sampled(sharp: Tensor) -> tuple[Tensor, Tensor, Operator]:
    """Pieces, their noisy samples behind a narrow blur, and that operator: a grid, or holes."""
    top, left = (random.randint(0, SIDE - _SAMPLED) for _ in range(2))
    sharp, factor = (
        sharp[:, :, top:, left:][:, :, :_SAMPLED, :_SAMPLED],
        random.choice([2, 2, 3, 4]),
    )
    widths = factor * sharp.new_empty(len(sharp)).uniform_(0.3, 1)
    kernels = gaussian_kernel(6 * factor + 1, widths).view(len(sharp), 1, -1, 6 * factor + 1)
    if random.random() < 0.8:
        operator = Downsample(factor) @ Blur(kernels, sharp.shape[2:], "circular")
    else:
        kept = torch.rand_like(sharp[:1, :1]) < 1 / factor
        operator = Diagonal(kept[0, 0]) @ Blur(
            kernels**4 / mass(kernels**4), sharp.shape[2:], "circular"
        )
    samples = operator(sharp)
    return sharp, samples + log_uniform(0.002, 0.04) * torch.randn_like(samples), operator


def cases(draws: Iterator[Drawn], device: torch.device) -> Iterator[Case]:
    for own in draws:
        whole, kernels, sharp = _pictures(own, device)
        margin, grid = kernels.shape[2] // 2, own.grid
        for _ in range(_PIECES):
            top, left = (random.randint(0, SIDE - grid) for _ in range(2))
            rows, columns = (slice(n + margin, n + grid - margin) for n in (top, left))
            images = whole.images[:, :, rows, columns]
            mask = None if whole.mask is None else whole.mask[:, :, rows, columns]
            piece = replace(whole, images=images, mask=mask)
            blur = blur_of(kernels, images.shape[2:], "unknown")
            truth = sharp[:, :, top : top + grid, left : left + grid] / whole.unit
            yield Case(Problem(**piece.parts(), blur=blur, loop=Loop(1)), truth, 1 / whole.unit)
