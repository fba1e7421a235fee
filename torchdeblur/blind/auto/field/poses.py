"""Shake with roll, as a density over the camera's poses: its turn, and its shift down and across.

Each plane of the density is a kernel for one angle. The kernel at a place is the sum of the planes,
each moved as that turn moves the place (Whyte et al. 2010; Hirsch et al. 2011). Places are pixels
from the frame's centre, `(B, P, 2)`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....camera.spectrum import TINY
from ....core.kernels import resized_window
from ....solvers.batch import total
from ...kernel_step import project
from ...pyramid import RATIO, centring
from ..tuning import TUNING
from ..window import typical_tap


class Poses(NamedTuple):
    """A `density` `(B, planes, h, w)` that sums to one, whose planes are `step` radians apart."""

    density: Tensor
    step: Tensor

    @classmethod
    def without_roll(cls, kernel: Tensor, shape: tuple[int, ...]) -> "Poses":
        """For a picture of this `shape`, with as many planes as the kernel's window calls for."""
        half = max(round(TUNING.roll_span * kernel.shape[2] / TUNING.plane_gap), 2)
        middle = torch.arange(-half, half + 1, device=kernel.device)[:, None, None] == 0
        step = 2 * TUNING.plane_gap / math.hypot(*shape)
        return cls(kernel * middle, torch.full_like(total(kernel), step))

    def turns(self) -> Tensor:
        """The angle of each plane, `(B, planes)`. Their mean is zero: the picture stays upright."""
        planes = torch.arange(self.density.shape[1], device=self.step.device).to(self.step)
        middle = self.density.sum((2, 3)) @ planes
        return (planes - middle[:, None]) * self.step[:, 0, 0]

    def kernels(self, places: Tensor) -> Tensor:
        """The kernel at each place, `(B, P, h, w)`."""
        down, across = self._moves(places)
        return (down @ self.density[:, None] @ across.mT).sum(2)

    def local(self, places: Tensor) -> Tensor:
        """The same as a batch `(B × P, 1, h, w)`, each scaled to sum to one."""
        return project(self.kernels(places).flatten(0, 1)[:, None])

    def back_projected(self, local: Tensor, places: Tensor) -> Tensor:
        """The adjoint of `kernels`, from a batch like that of `local`."""
        down, across = self._moves(places)
        return (down.mT @ local.unflatten(0, places.shape[:2]) @ across).sum(1)

    def _moves(self, places: Tensor) -> list[Tensor]:
        """For the rows and the columns, the matrices that move each plane for each place."""
        shifts = turned(places)[:, :, None] * self.turns()[:, None, :, None]
        taps = torch.arange(self.density.shape[2], device=places.device)
        offsets = (taps[:, None] - taps).to(places)
        return [(1 - (offsets - shift[..., None, None]).abs()).relu() for shift in shifts.unbind(3)]

    def sweep(self) -> Tensor:
        """The mean of the kernels in four directions from the centre, most of the way out."""
        reach = 0.7 * TUNING.plane_gap / self.step[:, 0]
        places = reach * reach.new_tensor([[1, 0], [0, 1], [-1, 0], [0, -1]])
        return project(self.kernels(places).mean(1, keepdim=True))

    def enlarged(self, side: int, shape: tuple[int, ...]) -> "Poses":
        """For the next finer level, whose picture has this `shape`, centred on all three axes."""
        blank = Poses.without_roll(self.density.new_zeros(len(self.step), 1, side, side), shape)
        planes = torch.arange(blank.density.shape[1], device=self.step.device).to(self.step)
        angles = (planes - planes.mean()) * blank.step[:, 0]
        shares = (1 - ((angles.mT - self.turns()[:, None]) / self.step[:, 0]).abs()).relu()
        rows, columns = centring(self.sweep(), (side, side), RATIO)
        density = torch.einsum("bno,bohw->bnhw", shares, self.density)
        return Poses(project(rows @ density @ columns.mT), blank.step)

    def without_knots(self, most: float) -> "Poses":
        """With the taps of the centre's kernel cut off at `most` times the typical one."""
        kernel = self.density.sum(1, keepdim=True)
        kept = (most * typical_tap(kernel) / (kernel + TINY)).clamp_max(1)
        return self._replace(density=project(self.density * kept))

    def rendered(self, places: Tensor, side: int) -> Tensor:
        """The kernels `(B, P, side, side)`, in a window that has room for those of the corners."""
        roomy = self._replace(density=resized_window(self.density, (side, side)))
        # A few at a time, since the matrices that move the planes are large.
        parts = [roomy.local(part).view(len(part), -1, side, side) for part in places.split(8, 1)]
        return torch.cat(parts, 1)


def turned(places: Tensor) -> Tensor:
    """How a turn by one radian moves each place."""
    return torch.stack([places[..., 1], -places[..., 0]], -1)
