"""The geometry, the blur and the digits of a line code, fitted in turn to its profile."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.resampling import evenly, taps
from ..lighting import lit
from ..ranking import best_of
from .digits import MODULES, QUIET, REACH, SAMPLES, Trellis, modules_of, printed
from .finding import Spans

_OFFSETS, _BOWS = (-1.6, -0.8, 0, 0.8, 1.6), (-4, -3, -2, -1, 0, 1, 2, 3, 4)
"""The modules by which each end is tried elsewhere, and by which perspective moves the middle."""
_RADII = 1.0, 1.9, 2.7
"""Of the disks that are tried, in modules."""
_SURVIVORS = 300, 300, 150, 80, 40, 20, 10, 10
_GAMMA = 1.7
_RIDGES = 1e-4, 1e-4, 3e-4
"""Of the steps of the geometry, of the ink's spread, and of the kernel's taps."""


class Candidates(NamedTuple):
    """Ways to explain a profile, along the first axis.

    Attributes:
        span: The number of that profile.
        places: `(N, 4)`: the cubic that gives its pixel, from −1 at the code's start to 1.
        kernel: The blur across the bars, with two taps to a module.
        spread: Of the ink.
        states: The digits.
    """

    span: Tensor
    places: Tensor
    kernel: Tensor
    spread: Tensor
    gamma: Tensor
    states: Tensor
    misfit: Tensor


def _powers(like: Tensor) -> Tensor:
    """1, t, 1 − t² and t − t³ at each sample."""
    t = evenly(0.25 - QUIET, MODULES + QUIET - 0.25, SAMPLES, like) * (2 / MODULES) - 1
    return torch.stack([t**0, t, 1 - t * t, t - t**3], 1)


def _values(profiles: Tensor, span: Tensor, places: Tensor) -> Tensor:
    pixels = (places @ _powers(profiles).T).nan_to_num(0).clamp(0, profiles.shape[1] - 1.001)
    first, flat = span[:, None] * profiles.shape[1] + pixels.long(), profiles.flatten()
    return flat[first].lerp(flat[first + 1], pixels.frac())


def _windows(states: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    parts = printed(modules_of(states, like), 2 * QUIET + REACH)
    return tuple(x.unfold(-1, 2 * REACH + 1, 1) for x in parts)


def _starts(spans: Spans) -> Candidates:
    """A grid of geometries in both directions and of disks, each with its best digits."""
    profiles, (first, last) = spans.profiles, spans.ends.T[..., None]
    axes = map(profiles.new_tensor, ((-1, 1), _OFFSETS, _OFFSETS, _BOWS))
    way, before, after, bow = torch.cartesian_prod(*axes).T
    module = (last - first) / MODULES
    first, last = first + before * module, last + after * module
    terms = (first + last) / 2, way * (last - first) / 2, bow * module, 0 * first
    places = torch.stack(terms, 2).flatten(0, 1)
    span = torch.arange(len(profiles), device=way.device).repeat_interleave(len(way))
    light = _values(profiles, span, places) ** _GAMMA
    paper = torch.lerp(
        light[:, :3].mean(1, True), light[:, -3:].mean(1, True), evenly(0, 1, SAMPLES, light)
    )
    darkness = 1 - light / paper.clamp_min(1e-4)
    darkness = darkness * 0.45 / darkness.mean(1, True).clamp_min(0.02)

    radii = 2 * light.new_tensor(_RADII)[:, None]
    kernels = F.normalize(
        (radii.add(0.3).square() - taps(2 * REACH + 1, light).square()).relu().sqrt(), 1
    )
    states = Trellis(darkness[None], kernels, 0 * radii[:, 0]).best()
    bars = printed(modules_of(states, light), 2 * QUIET + REACH)[0]
    predicted = F.conv1d(bars.transpose(0, 1), kernels[:, None], groups=len(kernels))
    # Both lose their slow changes, which the lighting may explain.
    slow = torch.linalg.qr(_powers(light)).Q
    predicted, darkness = (x - x @ slow @ slow.T for x in (predicted, darkness[:, None]))
    misfit = 1 - F.cosine_similarity(predicted, darkness, 2).flatten()
    span, places = (x.repeat_interleave(len(kernels), 0) for x in (span, places))
    kernels, states = kernels.repeat(len(light), 1), states.transpose(0, 1).flatten(0, 1)
    return Candidates(span, places, kernels, 0 * misfit, 0 * misfit + _GAMMA, states, misfit)


def refined(profiles: Tensor, own: Candidates, bends: bool = True) -> Candidates:
    """One step with the digits held. The misfit is that from before it."""
    powers, (bars, edges) = _powers(profiles), _windows(own.states, profiles)
    inked = bars + own.spread[:, None, None] * edges
    predicted = inked @ own.kernel[..., None]
    shifts = -2 * torch.gradient(predicted, dim=1)[0] * powers
    # The kernel keeps its sum, and at first its form: it only widens.
    offsets = taps(2 * REACH + 1, profiles)
    widening = -torch.gradient(own.kernel * offsets, dim=1)[0][..., None]
    changes = torch.cat(
        [widening, (torch.eye(len(offsets)).to(offsets) - own.kernel[..., None]) * bends], 2
    )
    slopes = torch.cat([shifts, edges @ own.kernel[..., None], inked @ changes], 2)
    ridges = profiles.new_tensor([_RIDGES[0]] * 4 + [_RIDGES[1]] * 2 + [_RIDGES[2]] * len(offsets))
    values, bases = _values(profiles, own.span, own.places), (powers, powers[:, :3])
    step = lit(values, predicted[..., 0], powers[:, 0], bases, own.gamma, slopes, ridges, bends)
    moves, spread, taps_steps = step.steps.split([4, 1, len(offsets) + 1], 1)
    places = own.places + moves.clamp(-1, 1) * own.places[:, 1:2] * (2 / MODULES)
    kernel = F.normalize((own.kernel + (changes @ taps_steps[..., None])[..., 0]).relu(), 1)
    spread = (own.spread + spread[:, 0]).clamp(-0.6, 0.6)
    return Candidates(own.span, places, kernel, spread, step.gamma, own.states, step.misfit)


def trellis_of(profiles: Tensor, own: Candidates) -> tuple[Trellis, Tensor]:
    """Under each candidate's own lighting, and its misfit."""
    powers, (bars, edges) = _powers(profiles), _windows(own.states, profiles)
    predicted = ((bars + own.spread[:, None, None] * edges) @ own.kernel[..., None])[..., 0]
    values = _values(profiles, own.span, own.places)
    seen = lit(values, predicted, powers[:, 0], (powers, powers[:, :3]), own.gamma)
    return Trellis(seen.darkness[:, None], own.kernel, own.spread), seen.misfit


def fitted(spans: Spans, pictures: int) -> Candidates:
    """The best few for each of so many pictures, which have as many spans each."""
    own = _starts(spans)
    for number, count in enumerate(_SURVIVORS):
        own = refined(spans.profiles, best_of(own, pictures, count), bends=number > 2)
        trellis, misfit = trellis_of(spans.profiles, own)
        own = own._replace(states=trellis.best()[:, 0], misfit=misfit)
    return best_of(own, pictures, _SURVIVORS[-1])
