"""The work of the subject's network, for the judge's reader of it to learn from.

That network seldom errs on pictures like those that it learned from. A still surface that is seen
at a slant does pass for a moving one, so many of these pictures have one.
"""

import math
import random
from functools import reduce
from typing import NamedTuple

import torch
import torch.nn.functional as F
from kernels import log_uniform
from movers import cutout, movers, squeezed
from pictures import Blur, chance, fenced, layer, outline, picture, processed, stored
from scenes import SIDE, Scenes
from streams import Pool
from torch import Tensor
from trials import Trials

from torchdeblur.camera import simulation
from torchdeblur.core.kernels import resized_window
from torchdeblur.core.pixels import CELL, smoothed
from torchdeblur.core.weights import shipped
from torchdeblur.nonblind.problem import blur_of
from torchdeblur.nonblind.subject import method
from torchdeblur.nonblind.subject.exposure import Exposure
from torchdeblur.nonblind.subject.network import STEPS, SubjectNetwork
from torchdeblur.regions.judge.evidence import forms
from torchdeblur.regions.map.network import DISK, SHARP, SOFT, STRAIGHT
from torchdeblur.regions.map.reading import blur_map

_WINDOW, _GAMMA = 51, 2.2
_CUTOUTS = Pool(200, torch.device("cpu"))


class Posed(NamedTuple):
    """What is `seen`, what it should become, where it is `sharp`, and the line that is told."""

    seen: Tensor
    truth: Tensor
    sharp: Tensor
    kernel: Tensor
    gamma: Tensor


def _slanted(values: Tensor) -> Tensor:
    """Squeezed along one direction, as a whole or in a part, and perhaps with slats."""
    if chance(0.3):
        values = values + (fenced(grey := values.mean(0)) - grey)
    turn = random.uniform(0, math.pi) * chance(0.7)
    slant = torch.tensor([turn, log_uniform(1, 2.5), log_uniform(0.3, 1.5)])
    share = outline() if chance(0.4) else 1
    return values.lerp(squeezed(values[None], *slant)[0], share).clamp(0, 1)


def _streaks(grey: Tensor) -> float:
    """The direction of the plainest ones, by the structure tensor."""
    grey = smoothed(grey, (1, 1))
    slopes = torch.complex(grey.diff(dim=1)[1:], grey.diff(dim=0)[:, 1:])
    doubled = torch.view_as_real(slopes.square() / (slopes.abs() + 0.01)).movedim(2, 0)
    means = F.avg_pool2d(doubled, 64, 32).flatten(1)
    cos, sin = means[:, means.norm(dim=0).argmax()]
    return (math.atan2(sin, cos) + math.pi) / 2


def _still(scenes: Scenes) -> Posed:
    """Nothing moved, and the line runs about along the scene's own streaks."""
    values = scenes.batch(1, SIDE, grey=False)[0]
    values = _slanted(values) if chance(0.8) else values
    light = smoothed(values**_GAMMA, [random.uniform(0, 0.8)] * 2)
    if chance(0.5):
        soft = Blur(random.choice([DISK, SOFT]), log_uniform(1, 7), 0, random.random())
        light = layer(light, soft, chance(0.7)).blurred
    truth = light.clamp(1e-7, 1) ** (1 / _GAMMA)
    grey = truth.mean(0)
    line = Blur(STRAIGHT, log_uniform(6, 24), _streaks(grey) + random.gauss(0, 0.5))
    seen = (truth + stored(processed(grey)) - grey).clamp(0, 1)
    return Posed(seen, truth, torch.ones_like(grey), line.kernel(), torch.tensor(_GAMMA))


def _layered(scenes: Scenes) -> Posed:
    """As the map learns from."""
    bokeh = chance(0.3)
    case = picture(scenes, SHARP if bokeh or chance(0.8) else STRAIGHT, longest=50, bokeh=bokeh)
    lines = [(float(share.sum()), blur) for blur, share in case.blurs if blur.kind == STRAIGHT]
    true = max(lines)[1] if lines else Blur.drawn(50, STRAIGHT)
    length = min(max(true.size * math.exp(random.gauss(0, 0.12)), 4), 46)
    line = Blur(STRAIGHT, length, true.angle + random.gauss(0, 0.08))
    sharp = case.labels[0] == SHARP
    return Posed(case.seen, case.sharp, sharp, line.kernel(), torch.tensor(case.gamma))


def _moving(scenes: Scenes) -> Posed:
    """As the subject's network learns from."""
    scene, subject = cutout(scenes)
    _CUTOUTS.add([(_slanted(scene.float()).half() if chance(0.6) else scene)[None], subject[None]])
    case = movers(_CUTOUTS, 1, SIDE)
    sharp = simulation.convolved(case.opacity, case.kernels) < 0.05
    return Posed(case.seen[0], case.truth[0], sharp[0, 0], case.kernels[0, 0], case.gamma.sum())


def posed(scenes: Scenes) -> Posed:
    seen, truth, sharp, kernel, gamma = random.choice([_still, _layered, _moving])(scenes)
    white = seen.max().clamp_min(0.05)
    seen, truth = (x.expand(3, SIDE, SIDE) / white for x in (seen, truth))
    kernel = resized_window(kernel[None], (_WINDOW,) * 2)
    gamma = (gamma if chance(0.5) else torch.tensor(_GAMMA)).float().view(1, 1, 1)
    return Posed(seen, truth, sharp[None].float(), kernel, gamma)


@torch.no_grad()
def trials(seen: Tensor, truth: Tensor, sharp: Tensor, kernels: Tensor, gamma: Tensor) -> Trials:
    """Of a batch that was posed. The judge's other readers have no part in these."""
    blur = blur_of(kernels, (SIDE, SIDE), "unknown")
    network = shipped(SubjectNetwork, method._WEIGHTS, seen)
    cautions = method.cautions_for(torch.empty_like(gamma).uniform_(-5.5, -3.3).exp())
    step, state = network.stepping(Exposure(seen, None, blur, gamma), cautions)
    restored = blur.frame.crop(reduce(step, range(STEPS), state).image).clamp(0, 1)
    seen, restored, truth = (x.mean(1, keepdim=True) for x in (seen, restored, truth))
    sharp = F.avg_pool2d(sharp, CELL)
    told = forms(kernels, (SIDE, SIDE), sharp.shape[2:]), blur_map(seen).kinds
    pictures = torch.cat([seen, 0 * seen, restored - seen, truth - seen], 1)
    return Trials.of(pictures, torch.cat([*told, sharp, torch.ones_like(sharp)], 1))
