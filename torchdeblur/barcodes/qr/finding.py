"""Where a picture may hold a QR code: a square that is darker than even paper on all its sides."""

import math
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
_SIDE, _WINDOW, _TURNS = 16, 31, 12
"""Its pixels on the copy on which it is sought, those of the filters, and their angles."""
_STEP, _SMALLEST, _FARTHEST = 1.09, 40, 10
"""Each side that is tried over the next; the least in pixels; and the picture's over the least."""


class Squares(NamedTuple):
    """Their `canvases` `(N, 1, 256, 256)`, and the `warps` from the square [−1, 1]² to pixels."""

    canvases: Tensor
    warps: Tensor


def squares_in(grey: Tensor, count: int) -> Squares:
    """The likeliest in a picture `(1, 1, H, W)`."""
    shape, filters, found = grey.shape[2:], _filters(grey), []
    least = min(max(_SMALLEST, min(shape) / _FARTHEST), min(shape))
    base = resize(grey, [max(round(n * min(2 * _SIDE / least, 1)), 1) for n in shape])
    for n in range(int(math.log(min(shape) / least, _STEP)) + 1):
        side = min(shape) / _STEP**n
        copy = resize(base, [max(round(length * _SIDE / side), 1) for length in shape])
        merits, turns = _merits(copy, filters).max(0)
        best = merits.flatten().topk(min(count, merits.numel()))
        pixels = torch.stack([best.indices % copy.shape[3], best.indices // copy.shape[3]], 1)
        angles = turns.flatten()[best.indices].to(grey) * (math.pi / 2 / _TURNS)
        warps = rescaling(shape, copy.shape[2:], grey) @ similarities(
            pixels.to(grey), angles, _SIDE / 2
        )
        # A finder is such a square too.
        found.append((best.values * side**0.5, warps))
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


def _filters(like: Tensor) -> Tensor:
    """`(turns, 5, 31, 31)`: each side's paper less the code there, and then all the paper."""
    angles = evenly(0, _TURNS - 1, _TURNS, like)[:, None] * (math.pi / 2 / _TURNS)
    angles = (angles + evenly(0, 3, 4, like) * (math.pi / 2))[..., None, None]
    x, y = taps(_WINDOW, like), taps(_WINDOW, like)[:, None]
    out, along = x * angles.cos() + y * angles.sin(), y * angles.cos() - x * angles.sin()

    def band(first: float, last: float) -> Tensor:
        across = (out - _SIDE / 2 - first).minimum(_SIDE / 2 + last - out).add(0.5).clamp(0, 1)
        return normalised(across * (_SIDE / 2 + 0.5 - along.abs()).clamp(0, 1))

    paper = band(0.3, 1.3)
    return torch.cat([paper - band(-3, -0.2), paper.mean(1, True)], 1)


def _merits(copy: Tensor, filters: Tensor) -> Tensor:
    """`(turns, h, w)`: the least step into the square, less how uneven the paper is."""
    half, (height, width) = _WINDOW // 2, copy.shape[2:]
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
