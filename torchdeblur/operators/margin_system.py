"""A symmetric convolution S between the pixels beyond the frame, as a system to solve.

S is diagonal under Hartley's transform, whose waves are cas θ = cos θ + sin θ. About the corner
where the margin's two strips cross, the strip of rows has the transforms A a, and that of columns
b Bᵀ, where the thin matrices A and B hold the waves across each strip. So in the coordinates a and
b, S costs four thin products and no FFT. Both strips hold a share of the corner.
"""

import math

import torch
from torch import Tensor

from ..solvers.batch import readable
from .frame import Frame
from .margin import Strip, strips_of


class _Inverted(Strip):
    """With the inverse for every frequency, which is exact enough for a preconditioner."""

    def _factored(self, systems: Tensor) -> Tensor:
        half = _inverse(systems)
        return torch.cat([half.flip(3, 4), half[:, :, 1:-1].flip(2)], 2)

    def inverted(self, own: Tensor) -> Tensor:
        return torch.einsum("bckw,bckwv->bckv", own, self.systems)


class MarginSystem:
    """For the S with this real, positive half `spectrum`. Coordinates are `(B, C, n)`."""

    def __init__(self, frame: Frame, spectrum: Tensor) -> None:
        spectrum = spectrum[(None,) * (4 - spectrum.ndim)]
        self.grid, self.strips = frame.grid, strips_of(frame, spectrum.detach(), _Inverted)
        self.diagonal = torch.cat([spectrum, spectrum[..., 1:-1].flip(2, 3).roll(1, 2)], 3)
        self.waves, self.phases = {}, {}
        axes = zip((2, 3), frame.before, frame.shape, frame.grid, strict=True)
        for axis, before, n, grid in axes:
            cosines, sines = _turns(1 + n - grid, grid - n, grid, spectrum)
            self.waves[axis] = (cosines + sines) / grid**0.5
            # This moves the origin along the other axis's strip to the corner.
            turn = torch.cat(_turns(2 * before + n + grid - 1, 1, grid, spectrum), 1)
            self.phases[5 - axis] = torch.view_as_complex(turn)

    def of(self, x: Tensor) -> Tensor:
        """The coordinates of the grid's margin."""
        parts = []
        for strip in self.strips:
            lines = torch.fft.fft(strip.of(x), norm="ortho") * self.phases[strip.axis]
            real, imaginary = torch.view_as_real(lines).unbind(4)
            parts.append((real - imaginary.flip(2)).mT)
        return _joined(parts)

    def added(self, x: Tensor, z: Tensor) -> Tensor:
        """The grid with the margin of these coordinates added: the adjoint of `of`."""
        x = x.clone()
        for strip, own in self._parts(z):
            lines = torch.view_as_complex(torch.stack([own.mT, -own.mT.flip(2)], 4))
            lines = torch.fft.ifft(lines * self.phases[strip.axis].conj(), norm="ortho")
            strip.added(x, torch.view_as_real(lines)[..., 0])
        return x

    def __call__(self, z: Tensor) -> Tensor:
        first, *others = (self._spread(*part) for part in self._parts(z))
        whole = (first.add_(*others) if others else first).mul_(self.diagonal)
        return _joined([self._gathered(strip, whole) for strip in self.strips])

    def precondition(self, z: Tensor) -> Tensor:
        """One strip solved, then the other, and the first again: symmetric Gauss-Seidel."""
        (first, own), *others = self._parts(z)
        if not others:
            return _joined([first.inverted(own)])

        def coupled(source: _Inverted, values: Tensor, target: _Inverted) -> Tensor:
            return self._gathered(target, self._spread(source, values).mul_(self.diagonal))

        second, other = others[0]
        other = second.inverted(other - coupled(first, first.inverted(own), second))
        return _joined([first.inverted(own - coupled(second, other, first)), other])

    def _spread(self, strip: Strip, own: Tensor) -> Tensor:
        # With the further axes, torch multiplies without a transposed copy of the whole.
        waves = self.waves[strip.axis]
        return waves[None, None] @ own.mT if strip.axis == 2 else own.contiguous() @ waves.T

    def _gathered(self, strip: Strip, whole: Tensor) -> Tensor:
        waves = self.waves[strip.axis]
        return whole.mT @ waves[None, None] if strip.axis == 2 else whole @ waves

    def _parts(self, z: Tensor) -> list[tuple[_Inverted, Tensor]]:
        sides = [(self.grid[3 - strip.axis], len(strip.lines)) for strip in self.strips]
        parts = zip(self.strips, z.split([a * b for a, b in sides], 2), sides, strict=True)
        return [(strip, own.unflatten(2, side)) for strip, own, side in parts]


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([x.flatten(2) for x in parts], 2)


def _turns(first: int, count: int, grid: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """cos ω y and sin ω y, `(grid, count)`, for the pixels from y = `first` / 2 on."""
    frequencies = (torch.arange(grid, device=like.device) + grid // 2 - 1) % grid - grid // 2 + 1
    halves = first + 2 * torch.arange(count, device=like.device)
    # Whole numbers keep the angles exact.
    angles = (frequencies[:, None] * halves % (2 * grid)).to(like) * (math.pi / grid)
    return angles.cos(), angles.sin()


def _inverse(matrices: Tensor) -> Tensor:
    unit = torch.eye(matrices.shape[-1], device=matrices.device, dtype=matrices.dtype)
    if readable(matrices):
        root = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(matrices).L, unit, upper=False
        )
    else:
        # ONNX has no factorisation, so this is Gauss's elimination, with the same root.
        rows = torch.cat([matrices, unit.expand_as(matrices)], -1)
        for n in range(len(unit)):
            pivot = rows[..., n, None, :] * rows[..., n, n, None, None].rsqrt()
            below = pivot[..., : len(unit)].mT * (unit.cumsum(0) - unit)[:, n, None]
            rows = (rows - below * pivot).lerp(pivot, unit[:, n, None])
        root = rows[..., len(unit) :]
    return root.mT @ root
