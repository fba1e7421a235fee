"""Where a picture may hold bars: profiles across them, and the ends of a code on each."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.pixels import resize, smoothed
from ...core.resampling import evenly
from ..lighting import solved
from ..warps import grid, nudged, rescaling, sampled, similarities
from .digits import MODULES

HALF, ROWS = 256, 9
"""Pixels to each side of a strip's centre, along it and across it."""
_SHORTEST, _LONGEST = 80, 330
"""The length of a code, on one of the picture's copies."""
_PLACES, _ENDS = 4, 3
"""The strips on each copy, and the pairs of ends on each strip."""
_MOST_PIXELS = 4e6


class Spans(NamedTuple):
    """`profiles` `(N, 2 × 256 + 1)`, with their `ends` `(N, 2)`, `warps` and `merits`."""

    profiles: Tensor
    ends: Tensor
    warps: Tensor
    merits: Tensor


def spans_in(grey: Tensor, count: int) -> Spans:
    """The likeliest, on copies of a picture `(1, 1, H, W)` that are halved in turn."""
    found, copy = list[Spans](), grey
    while not found or max(copy.shape[2:]) >= 1.6 * _SHORTEST:
        if copy.numel() <= _MOST_PIXELS:
            warps = _straightened(copy, _places(copy))
            strips = sampled(copy, warps, _strip(copy))
            profiles, (ends, merits) = strips.mean(1), _ends(strips)
            warps = rescaling(grey.shape[2:], copy.shape[2:], copy) @ warps
            profiles, warps = (x.repeat_interleave(_ENDS, 0) for x in (profiles, warps))
            found.append(Spans(profiles, ends.flatten(0, 1), warps, merits.flatten()))
        copy = resize(copy, [max(n // 2, 8) for n in copy.shape[2:]])
    spans = Spans(*map(torch.cat, zip(*found, strict=True)))
    best = spans.merits.topk(count).indices
    return Spans(*(x[best] for x in spans))


def _strip(like: Tensor) -> Tensor:
    return grid(*(evenly(-n, n, 2 * n + 1, like) for n in (HALF, ROWS)))


def _places(grey: Tensor) -> Tensor:
    """The warps of strips through the places whose edges most agree in their direction."""
    down, across = torch.gradient(smoothed(grey, (0.8, 0.8)).add(0.1).log(), dim=(2, 3))
    length = down.hypot(across) + 0.02
    # A long edge counts for little beside many faint ones.
    doubled = torch.cat([across * across - down * down, 2 * across * down], 1) / length.square()
    planes = torch.cat([doubled, across / length, down / length], 1)
    doubled, drift = smoothed(F.avg_pool2d(planes, 4, ceil_mode=True), (3.5, 3.5))[0].chunk(2)
    # Bars rise and fall alike.
    strength = doubled.norm(dim=0) - drift.norm(dim=0)
    pixels = grid(*(4 * torch.arange(n).to(grey) + 1.5 for n in strength.shape[::-1])).flatten(0, 1)
    strength, doubled, chosen = strength.flatten(), doubled.flatten(1), []
    for _ in range(_PLACES):
        chosen.append(strength.argmax())
        strength = strength.masked_fill((pixels - pixels[chosen[-1]]).norm(dim=1) < 24, -1)
    cos, sin = doubled[:, torch.stack(chosen)]
    return similarities(pixels[torch.stack(chosen)], sin.atan2(cos) / 2)


def _straightened(grey: Tensor, warps: Tensor) -> Tensor:
    """So that the bars, which converge under perspective, run straight down the strip."""
    points = _strip(grey)
    x = points[0, :, 0]
    for _ in range(4):
        down, across = torch.gradient(smoothed(sampled(grey, warps, points), (1, 1)), dim=(1, 2))
        a, b, c = (smoothed(p.mean(1), (3,)) for p in (across**2, down**2, across * down))
        weights = (torch.hypot(a - b, 2 * c) / (a + b + 1e-6)) ** 16 * (a > 4 * b)
        weights = weights * (a + 1e-5).rsqrt() * a * (-((x / 70) ** 2)).exp() + 1e-9
        line = torch.stack([x * 0 + 1, x], 1).expand(len(warps), -1, -1)
        turn, fan = solved(line, -c / (a + 1e-9), weights).T
        turn, fan = turn.clamp(-0.2, 0.2), fan.clamp(-0.003, 0.003)
        nil = 0 * turn
        warps = nudged(warps, torch.stack([nil, turn, nil, -turn, nil, nil, nil, -fan], 1))
    return warps


def _ends(strips: Tensor) -> tuple[Tensor, Tensor]:
    """Pairs that have bars all the way between them, and even, brighter paper just outside."""
    profiles = strips.mean(1)
    values = profiles.add(0.05).log()
    starts = torch.arange(profiles.shape[1], device=profiles.device)[:, None].to(values)
    lengths = evenly(_SHORTEST, _LONGEST, _LONGEST - _SHORTEST + 1, values)

    def between(x: Tensor, first: float, last: float) -> Tensor:
        """The mean from one module to another, `(N, starts, lengths)`."""
        a, b = (
            (starts + n * lengths / MODULES).round().long().clamp(0, x.shape[1] - 1)
            for n in (first, last)
        )
        sums = F.pad(x.cumsum(1), (1, 0))
        return (sums[:, b + 1] - sums[:, a]) / (b + 1 - a)

    def parts(x: Tensor) -> Tensor:
        return torch.stack([between(x, 9.5 * n, 9.5 * n + 9.5) for n in range(10)])

    # Each factor lies between zero and one, whatever the contrast.
    left, right = between(values, -5, -2.5), between(values, 97.5, 100)
    dark = left.lerp(right, evenly(0.05, 0.95, 10, values).view(-1, 1, 1, 1)) - parts(values)
    usual = dark.mean(0).clamp_min(0.05)
    steps = (left - between(values, 0, 4)).minimum(right - between(values, 91, 95)) / usual
    steep = torch.gradient(smoothed(values, (0.7,)), dim=1)[0].abs()
    busy = parts(steep)
    calm = (between(steep, -6, -3.5) + between(steep, 98.5, 101)) / (2 * busy.mean(0) + 1e-6)
    crooked = between(strips.std(1) / (profiles + 0.05), 0, 95) / usual
    merits = (dark.amin(0) / dark.amax(0).clamp_min(0.05)).relu() * (1.5 * steps).clamp(0, 1)
    merits = merits * (busy.amin(0) / (busy.mean(0) + 1e-3)).sqrt() / (1 + calm + 10 * crooked)
    merits = (merits * (starts + lengths < profiles.shape[1] - 1)).flatten(1)
    pairs = torch.stack(torch.broadcast_tensors(starts, starts + lengths), 2).flatten(0, 1)
    ends, found = [], []
    for _ in range(_ENDS):
        merit, best = merits.max(1)
        ends.append(pairs[best])
        found.append(merit)
        near = (pairs - ends[-1][:, None]).abs().amax(2) < 2.5 * ends[-1].diff() / MODULES
        merits = merits.masked_fill(near, -1)
    return torch.stack(ends, 1), torch.stack(found, 1)
