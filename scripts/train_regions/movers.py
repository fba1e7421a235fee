"""Colour pictures of subjects that move unevenly before a scene, made in batches on the device."""

import math
import random
from typing import NamedTuple

import torch
import torch.nn.functional as F
from pictures import chance, figure, outline
from scenes import SIDE, Scenes
from streams import Pool, mirrored
from torch import Tensor

from torchdeblur.camera import simulation
from torchdeblur.core.kernels import normalised
from torchdeblur.core.pixels import smoothed
from torchdeblur.core.resampling import evenly
from torchdeblur.operators.shapes import disk_kernel, traced

_POSES = 7
"""An exposure is the mean of so many poses, each of which is then smeared over as many."""


class Movers(NamedTuple):
    """What is `seen`, what it should become, the `opacity` of what moved, and what is told."""

    seen: Tensor
    truth: Tensor
    opacity: Tensor
    kernels: Tensor
    gamma: Tensor


def _crumpled(planes: Tensor) -> Tensor:
    """Or the network would learn that all outlines are round."""
    cells = random.randint(8, 48)
    waves = F.interpolate(torch.randn(1, 2, cells, cells), SIDE, mode="bilinear").movedim(1, 3)
    grid = F.affine_grid(torch.eye(2, 3)[None], [1, 1, SIDE, SIDE], align_corners=False)
    grid = grid + waves * random.uniform(0, 0.5) / cells
    return F.grid_sample(planes[None], grid, padding_mode="border", align_corners=False)[0]


def squeezed(pictures: Tensor, turns: Tensor, along: Tensor, across: Tensor) -> Tensor:
    """Each is turned, and shrunk by these factors along that direction and across it."""
    sin, cos, count, side = turns.sin(), turns.cos(), len(pictures), pictures.shape[2]
    rows = along * cos, along * sin, 0 * sin, -across * sin, across * cos, 0 * sin
    matrices = torch.stack(rows, -1).view(count, 2, 3)
    grid = F.affine_grid(matrices, [count, 1, 2 * side, 2 * side], align_corners=False)
    fine = F.grid_sample(pictures.float(), grid, "bilinear", "reflection", align_corners=False)
    return F.avg_pool2d(fine, 2)


def cutout(scenes: Scenes) -> tuple[Tensor, ...]:
    """A scene, and a subject with its opacity. A figure's limbs have plain colours of their own."""
    scene, texture = scenes.batch(2, SIDE, grey=False)
    if chance(0.3):
        # Cloth and skin have little texture.
        texture = texture.lerp(smoothed(texture, [random.uniform(2, 8)] * 2), random.random())
    if chance(0.35):
        # Some end where their own texture has an edge.
        tones = smoothed(texture.mean(0), [random.uniform(1, 3)] * 2)
        own = (150 * (tones - tones.median()) * random.choice([-1, 1])).clamp(0, 1)
        alpha = outline() * (own if chance(0.5) else 1)
        return scene.half(), torch.cat([texture, alpha[None]]).half()
    alpha, tones = _crumpled(torch.stack(figure()))
    palette = (
        torch.rand(256, 1).lerp(torch.rand(256, 3), 1.3 * random.random() ** 2).clamp(0, 1) ** 1.3
    )
    paint = palette[(255 * tones).long()].movedim(2, 0)
    paint = F.avg_pool2d(paint, 3, 1, 1) + (texture - texture.mean()) * random.uniform(0.1, 0.8)
    texture = texture.lerp(paint.clamp(0, 1), min(random.uniform(0, 1.6), 1))
    return scene.half(), torch.cat([texture, alpha[None]]).half()


class _Draws:
    """A number for each picture."""

    def __init__(self, count: int, device: torch.device) -> None:
        self.like = torch.empty(count, 1, 1, 1, device=device)

    def between(self, low: float, high: float) -> Tensor:
        return torch.empty_like(self.like).uniform_(low, high)

    def logarithmic(self, low: float, high: float) -> Tensor:
        return self.between(math.log(low), math.log(high)).exp()

    def normal(self) -> Tensor:
        return torch.randn_like(self.like)

    def chance(self, share: float) -> Tensor:
        return self.between(0, 1) < share


def _flow(draw: _Draws, line: Tensor, severity: Tensor, side: int) -> Tensor:
    """As complex numbers: the line, wrong as a whole, and changing from place to place."""
    waves = torch.randn(len(line), 2, *[random.randint(2, 7)] * 2, device=line.device)
    waves = F.interpolate(waves, side, mode="bicubic", align_corners=True)
    longer, turned = (waves * draw.between(0, 1.5)).split(1, 1)
    error = torch.complex(longer + draw.normal(), 0.7 * (turned + draw.normal()))
    return line * (severity * error).exp()


def _exposed(draw: _Draws, light: Tensor, flow: Tensor) -> Tensor:
    """At a pace that may change, on a path that may bend, and rarely as a video's copies."""
    time = evenly(-0.5, 0.5, _POSES, light).view(-1, 1, 1) * (1 - 1 / _POSES)
    uneven = torch.complex(0.25 * draw.normal(), 0.12 * draw.normal()) * draw.chance(0.5)
    coarse = time + uneven * (time**2 - time.square().mean())
    axis = evenly(-1, 1, side := light.shape[2], light)
    places = torch.complex(axis, axis[:, None])
    for poses, mode in (coarse, "bicubic"), (time / _POSES * draw.chance(0.93), "bilinear"):
        grid = torch.view_as_real(places - poses * flow * (2 / (side - 1))).flatten(1, 2)
        light = F.grid_sample(light, grid, mode, "reflection", align_corners=True)
        light = light.unflatten(2, (_POSES, side)).mean(2)
    return light.relu()


def _kernels(draw: _Draws, line: Tensor, window: int) -> Tensor:
    """As the map gives them: the mean of the lines that it cannot tell apart."""
    doubt = draw.between(0, 1).view(-1, 1, 1) ** 2
    error = torch.randn(2, len(line), 4, 1, device=line.device) * doubt
    error = error - error.mean(2, keepdim=True)
    # Soft shapes nearby may add a line of another direction.
    error[1, :, 0] += (draw.chance(0.12) * draw.between(-22, 22)).view(-1, 1)
    along = line.view(-1, 1, 1) * torch.complex(0.15 * error[0], 0.07 * error[1]).exp()
    along = (along * evenly(-0.5, 0.5, 2 * window, doubt)).flatten(1)
    kernels = traced(window, along.imag, along.real)
    return normalised(kernels * (kernels > 0.02 * kernels.amax((2, 3), True)))


def movers(pool: Pool, count: int, side: int) -> Movers:
    """From a pool of cutouts."""
    draw, window = _Draws(count, pool.device), 2 * random.randint(8, 25) + 1
    angle = draw.between(0, math.pi).where(draw.chance(0.7), 0.12 * draw.normal())
    line = torch.polar(draw.logarithmic(window / 4, window - 3), angle)
    gamma = draw.between(1.7, 2.4).where(draw.chance(0.9), 1)
    glare, lens = draw.logarithmic(1, 30) * draw.chance(0.3), draw.between(0, 0.9) ** 1.5
    # A still scene with streaks along the line is what most passes for a subject.
    streaky = draw.chance(0.5)

    def layer(part: int, softness: Tensor) -> Tensor:
        top, left = (random.randint(0, SIDE - side) for _ in "yx")
        own = mirrored([pool.drawn(count)[part][:, :, top:, left:][:, :, :side, :side]])[0][0]
        if not part:
            zooms = draw.logarithmic(0.25, 0.8), draw.logarithmic(0.9, 2)
            own = squeezed(own, angle + 0.25 * draw.normal(), *zooms).where(streaky, own)
        light, alpha = own[:, :3] ** gamma, own[:, 3:] if part else torch.ones_like(own[:, :1])
        light = (light + glare * (light - 0.85).relu()) * draw.logarithmic(0.03, 1) ** draw.chance(
            0.15
        )
        # The edge of a thing out of focus is a ramp, as that of a moving one is.
        disks = disk_kernel(25, softness.flatten() + 0.01)
        own = simulation.convolved(torch.cat([light * alpha, alpha], 1), disks).relu()
        return simulation.smoothed(own, lens + softness * draw.between(0, 0.7) ** 2)

    def severity(most: float) -> Tensor:
        return draw.logarithmic(0.02, most).where(draw.chance(0.92), 0.6)

    pans = draw.chance(0.35) & ~streaky
    unfocused = draw.logarithmic(1.5, 11) * draw.chance(0.3)
    layers = (
        (layer(0, unfocused), pans, 0.25),
        (layer(1, 0 * lens), draw.chance(0.93) ^ (pans & draw.chance(0.6)), 0.3),
        (layer(1, unfocused * draw.chance(0.3)) * draw.chance(0.55), draw.chance(0.6), 0.45),
    )
    sharp = blurred = opacity = 0 * lens
    for own, moves, most in layers:
        smear = _exposed(draw, own, _flow(draw, line, severity(most), side)).where(moves, own)
        sharp = own[:, :3] + (1 - own[:, 3:]) * sharp
        blurred = smear[:, :3] + (1 - smear[:, 3:]) * blurred
        opacity = own[:, 3:] * moves + (1 - own[:, 3:]) * opacity
    seen, truth = _developed(draw, blurred, sharp, gamma, opacity)
    told = (gamma * draw.between(0.7, 1.3)).clamp_min(1).where(draw.chance(0.85), 2.2)
    return Movers(seen, truth, opacity, _kernels(draw, line, window), told)


def _developed(
    draw: _Draws, blurred: Tensor, sharp: Tensor, gamma: Tensor, opacity: Tensor
) -> tuple[Tensor, Tensor]:
    """Both as a camera and an editor leave them. The truth keeps the grain, less on a subject."""
    edited = draw.chance(0.5)

    def edit(most: float, share: float = 0.6) -> Tensor:
        return draw.between(0, most) * draw.chance(share) * edited

    contrast, vivid = draw.between(-0.2, 0.9) * draw.chance(0.7), draw.between(0.9, 1.3) + edit(0.7)
    crisp, radius = draw.between(0, 1) * draw.chance(0.6) + edit(1.5), draw.between(0.5, 1.5)
    clarity, black, white = edit(0.7), edit(0.12), 1 - edit(0.15)
    is_grey, cell = draw.chance(0.1), random.choice([3, 4, 6, 8])

    def shown(light: Tensor) -> Tensor:
        values = light.clamp(1e-7, 1) ** (1 / gamma)
        values = values + contrast * values * (1 - values) * (2 * values - 1)
        grey = values.mean(1, keepdim=True)
        wide = smoothed(F.avg_pool2d(grey, cell), (1.5, 1.5))
        wide = F.interpolate(wide, grey.shape[2:], mode="bilinear")
        values = grey.lerp(values, vivid) + clarity * (grey - wide)
        values = values + crisp * (grey - simulation.smoothed(grey, radius))
        return ((values - black) / (white - black)).clamp(0, 1)

    clean, truth = shown(blurred), shown(sharp)
    grain = simulation.smoothed(torch.randn_like(clean), draw.between(0, 0.9))
    grain = grain.lerp(grain[:, :1], draw.between(0, 1))
    seen = (clean + draw.logarithmic(0.001, 0.03) * grain).clamp(0, 1)
    seen = simulation.compressed(seen, 99 - draw.logarithmic(1, 35)).where(draw.chance(0.75), seen)
    seen = (255 * seen.clamp(0, 1)).round() / 255
    truth = truth + (seen - clean) * (1 - 0.6 * opacity)
    return tuple(x.mean(1, keepdim=True).where(is_grey, x) for x in (seen, truth))
