"""From pictures to the QR codes that they hold, by trying versions and quarter turns."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.kernels import in_own_window
from ...core.resampling import taps
from ...files.picture import library
from ...solvers.driver import mapped
from ..ranking import best_of
from ..result import Found
from ..warps import grid, placed, sampled
from .finding import Squares, squares_in
from .fitting import Candidates, decided_misfit, refined, turned
from .modules import restored
from .plane import Plane, footprints_of

_VERSIONS, _SQUARES = range(1, 11), 3
_FINEST = 1.6
"""The least pixels to a module."""
_PROMISING, _HOPELESS = 4.0, 2.0
"""A version is fitted if its first misfit is within that many times the best, and under this."""
_FINALISTS, _ROUNDS = 3, (3, 4, 4, 4)
"""The versions that go on after the first of these stretches of rounds."""
_EXPLAINED = 0.15
"""The most that black and white modules may leave of a code that is read."""


def read(pictures: Sequence[Tensor]) -> list[Found | None]:
    """Each picture's likeliest square is tried first, and the next only if that fails."""
    found: dict[int, Found] = {}
    squares = [squares_in(grey, _SQUARES) for grey in pictures]
    for rank in range(_SQUARES):
        if left := [n for n in range(len(pictures)) if n not in found]:
            own = mapped(
                lambda *x, rank=rank: torch.stack([y[rank] for y in x]), *(squares[n] for n in left)
            )
            found |= {left[n]: code for n, code in _read(own).items()}
    return [found.get(n) for n in range(len(pictures))]


def _rows(own: Candidates, rows: Tensor) -> Candidates:
    return mapped(lambda x: x[rows], own)


def _read(squares: Squares) -> dict[int, Found]:
    count, sides = len(squares.warps), 2 * squares.warps[:, :2, 0].norm(dim=1)
    planes = [
        Plane(n, squares.canvases)
        for n in _VERSIONS
        if n == 1 or sides.max() > _FINEST * (17 + 4 * n)
    ]
    states = [best_of(turned(plane, count), count, 2) for plane in planes]
    misfits = torch.stack(
        [
            own.misfit[::2].where(sides > _FINEST * plane.side, torch.inf)
            for plane, own in zip(planes, states, strict=True)
        ]
    )
    going = misfits < (_PROMISING * misfits.nan_to_num(torch.inf).amin(0)).clamp_max(_HOPELESS)
    found: dict[int, Found] = {}
    for stretch, rounds in enumerate(_ROUNDS):
        order, misfits = misfits.amin(1).argsort().tolist(), torch.full_like(misfits, torch.inf)
        for n in order:
            plane, own = planes[n], _rows(states[n], going[n, states[n].square])
            if not len(own.square):
                continue
            if not stretch:
                for _ in range(4):
                    own = refined(plane, own, blind=True)
                own = best_of(own, len(own.square) // 2, 1)
            for _ in range(rounds):
                own = refined(plane, own, blind=False, bends=stretch > 0)
            states[n], misfits[n, own.square] = own, decided_misfit(plane, own)
            found |= _decoded(plane, _rows(own, misfits[n, own.square] < _EXPLAINED), squares)
            going[:, list(found)] = False
        going &= misfits <= misfits.sort(0).values[:_FINALISTS][-1]
    return found


def _decoded(plane: Plane, own: Candidates, squares: Squares) -> dict[int, Found]:
    if not len(own.square):
        return {}
    zxing = library("zxingcpp", "zxing-cpp", "barcodes", "QR codes")
    modules = restored(plane, own.darkness, footprints_of(own.kernel), own.variance(), own.modules)
    papers, found = 1 - F.pad(plane.code(modules).round(), (4,) * 4), {}
    for number, paper, warp, kernel in zip(
        own.square.tolist(), papers, own.warp, own.kernel, strict=True
    ):
        picture = F.interpolate(paper[None], scale_factor=4)[0, 0]
        for code in zxing.read_barcodes(
            (255 * picture).byte().cpu().numpy(), formats=zxing.BarcodeFormat.QRCode
        ):
            warp = squares.warps[number] @ warp
            corners = placed(warp[None], warp.new_tensor([[-1, -1], [1, -1], [1, 1], [-1, 1]]))[0]
            found[number] = Found(
                code.text, "QR", picture, _in_pixels(kernel, warp, plane.side), corners.flip(1)
            )
    return found


def _in_pixels(kernel: Tensor, warp: Tensor, side: int) -> Tensor:
    """As the picture has it at the code's centre."""
    origin, *ends = placed(warp[None], torch.eye(3, device=warp.device)[:, 1:] / side)[0]
    axes = torch.stack(ends, 1) - origin[:, None]
    back = F.pad(axes.inverse(), (0, 1, 0, 1))
    back[:, 2] = back.new_tensor([kernel.shape[1] // 2 + 1] * 2 + [1])
    offsets = taps(math.ceil(kernel.shape[1] * float(axes.abs().sum(1).max())) | 1, kernel)
    pixels = sampled(F.pad(kernel[None], (1,) * 4), back[None], grid(offsets, offsets))[0]
    pixels = pixels * (pixels > 0.01 * pixels.max())
    return in_own_window(pixels / pixels.sum())
