"""Where a picture may hold a QR code: a square that is darker than even paper on all its sides."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.kernels import normalised
from ...core.pixels import resize
from ...core.resampling import evenly, taps
from ...operators.fourier import fast_size, fft, ifft, transfer_function
from ..warps import grid, rescaling, sampled, similarities

CANVAS, REACH = 256, 1.6
"""A square is cut out with so many pixels, over so many times its own side."""
_LOOKS = (16, 40), (30, 80)
"""Its pixels on a copy on which it is sought, and the least in the picture. The paper is one pixel
wide there, and around a code of many modules only a finer copy has that."""
_LARGE = 400
"""Beyond this side of a picture, that least side grows with it."""


class Squares(NamedTuple):
    """Their `canvases` `(N, 1, 256, 256)`, and the `warps` from the square [−1, 1]² to pixels."""

    canvases: Tensor
    warps: Tensor


def squares_in(grey: Tensor, count: int) -> Squares:
    """The likeliest in a picture `(1, 1, H, W)`."""
    found = [x for look in _LOOKS for x in _sought(grey, count, *look)]
    merits, warps = map(torch.cat, zip(*found, strict=True))
    centres, halves, chosen = warps[:, :2, 2], warps[:, :2, 0].norm(dim=1), []
    for _ in range(count):
        chosen.append(top := merits.argmax())
        is_near = (centres - centres[top]).norm(dim=1) < 0.3 * halves[top]
        merits = merits.masked_fill(
            is_near & ((halves / halves[top]).log().abs() < 0.2), -torch.inf
        )
    warps = warps[torch.stack(chosen)]
    return Squares(torch.cat([_cut(grey, warp[None]) for warp in warps]), warps)


def _sought(grey: Tensor, count: int, pixels: int, least: float) -> Iterator[tuple[Tensor, Tensor]]:
    """For each side, the merits and the warps of the best squares."""
    shape, filters, step = grey.shape[2:], _filters(grey, pixels), 1 + 1.44 / pixels
    least = min(least * max(1, min(shape) / _LARGE), min(shape))
    base = resize(grey, [max(round(n * min(2 * pixels / least, 1)), 1) for n in shape])
    for n in range(int(math.log(min(shape) / least, step)) + 1):
        side = min(shape) / step**n
        copy = resize(base, [max(round(length * pixels / side), 1) for length in shape])
        merits, turns = _merits(copy, filters).max(0)
        best = merits.flatten().topk(min(count, merits.numel()))
        places = torch.stack([best.indices % copy.shape[3], best.indices // copy.shape[3]], 1)
        angles = turns.flatten()[best.indices].to(grey) * (math.pi / 2 / len(filters))
        warps = similarities(places.to(grey), angles, pixels / 2)
        # A finder is such a square too.
        yield best.values * side**0.5, rescaling(shape, copy.shape[2:], grey) @ warps


def _filters(like: Tensor, pixels: int) -> Tensor:
    """`(turns, 5, h, w)`: each side's paper less the code there, and then all the paper."""
    turns, window = 3 * pixels // 4, int(1.42 * pixels + 6) | 1
    angles = evenly(0, turns - 1, turns, like)[:, None] * (math.pi / 2 / turns)
    angles = (angles + evenly(0, 3, 4, like) * (math.pi / 2))[..., None, None]
    x, y = taps(window, like), taps(window, like)[:, None]
    out, along = x * angles.cos() + y * angles.sin(), y * angles.cos() - x * angles.sin()

    def band(first: float, last: float) -> Tensor:
        across = (out - pixels / 2 - first).minimum(pixels / 2 + last - out).add(0.5).clamp(0, 1)
        return normalised(across * (pixels / 2 + 0.5 - along.abs()).clamp(0, 1))

    paper = band(0.3, 1.3)
    return torch.cat([paper - band(-3, -0.2), paper.mean(1, True)], 1)


def _merits(copy: Tensor, filters: Tensor) -> Tensor:
    """`(turns, h, w)`: the least step into the square, less how uneven the paper is."""
    half, (height, width) = filters.shape[2] // 2, copy.shape[2:]
    padded = F.pad(copy, (half,) * 4, "replicate")
    size = [fast_size(n) for n in padded.shape[2:]]
    responses = transfer_function(filters, size).conj()
    means, squares = (
        ifft(fft(x, size) * own, size)[..., half : half + height, half : half + width]
        for x, own in ((padded, responses), (padded.square(), responses[:, 4:]))
    )
    paper = means[:, 4]
    unevenness = (squares[:, 0] - paper.square()).relu().sqrt()
    return (means[:, :4].amin(1) - unevenness) / (paper + 0.1)


def _cut(grey: Tensor, warp: Tensor) -> Tensor:
    zoom = min(CANVAS / (2 * REACH * float(warp[0, :2, 0].norm())), 1)
    copy = resize(grey, [max(round(n * zoom), 2) for n in grey.shape[2:]])
    axis = evenly(-REACH, REACH, CANVAS, grey)
    warp = rescaling(copy.shape[2:], grey.shape[2:], grey) @ warp
    return sampled(copy, warp, grid(axis, axis))[:, None]
