"""The two blurs that a picture may get, at full scale: the search's and the map's."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.kernels import mass, resized_window, spread, tight_sizes
from ...core.resampling import cubic, linear, taps
from ...operators.field import KernelField, Kernels
from ...regions.cover import is_point
from ...regions.map.flow import flow_of
from ...regions.map.kernels import WINDOW, kernels_of
from ...regions.map.reading import BlurMap, pitch_for
from ...regions.score import Score
from ...solvers.batch import along_batch, readable
from ..base import Scene
from ..kernel_step import point_kernel, project
from ..pyramid import centring
from .field import CELLS, Found, covering, enlarged, on_patches
from .intent import Intent
from .pictures import Pictures
from .poses import extent
from .tuning import TUNING


class Candidate(NamedTuple):
    """A `kernel` `(B, 1, h, w)`; and a `field` `(B, 7, 7, h, w)`, which counts if it `varies`.

    It is `robust` if a higher score of the search's blur says little against it. A zoom or a turn
    has so few numbers that such a lead is mostly fitted scene, and a subject's lines go to a
    network that allows for an uneven motion.
    """

    kernel: Tensor
    field: Tensor
    varies: Tensor
    robust: Tensor

    def cells(self) -> Tensor:
        return self.field.where(self.varies.view(-1, 1, 1, 1, 1), self.kernel[:, None])

    def blur(self, shape: torch.Size) -> Kernels:
        cells = self.cells()
        if not readable(cells):
            return KernelField.over(cells, shape)
        sizes = tight_sizes(cells.flatten(1, 2)).amax(1) | 1
        side, varies = torch.stack([sizes, self.varies.long()]).amax(1).tolist()
        if varies:
            return KernelField.over(resized_window(cells, (side, side)), shape)
        return resized_window(self.kernel, (side, side))


def searched(found: Found, scene: Scene) -> Candidate:
    """At full scale, with the centre's mass in the middle of the window."""
    kernels, middle = found.kernels, found.kernels.shape[1] // 2
    side = min(scene.images.shape[2:])
    if readable(kernels):
        side, varies = (
            torch.stack([kernels.shape[4] * found.pitch, found.varies]).amax(1).long().tolist()
        )
        if not varies:
            kernels, middle = kernels[:, middle, middle, None, None], 0
    side = min(side, max(scene.images.shape[2:])) | 1
    enlarging = cubic(kernels.shape[4], side, found.pitch.view(-1, 1, 1, 1, 1))
    kernels = (enlarging @ kernels @ enlarging.mT).relu()
    kernel = project(kernels[:, middle, middle, None])
    rows, columns = centring(kernel, scene.size or (side, side), 1, exactly=False)
    kernels = rows[:, None] @ kernels @ columns[:, None].mT
    kernels = project(kernels.flatten(0, 2)[:, None]).view_as(kernels)
    return Candidate(
        kernels[:, middle, middle, None], kernels, found.varies, torch.zeros_like(found.varies)
    )


@torch.no_grad()
def lead_of(first: Candidate, second: Candidate, pictures: Pictures, bend: Tensor) -> Tensor:
    """By how much the first scores higher, on patches from all over the frame."""
    plan = TUNING.regions[1]._replace(patches=3)
    squares = [
        resized_window(x, [max(x.shape[3:]) | 1] * 2) for x in (first.cells(), second.cells())
    ]
    length = torch.maximum(*(extent(x.mean((1, 2), True))[:, 0] for x in squares))
    patches, pitch = covering(pictures, length, plan)
    cells = (enlarged(x.flatten(1, 2), 1 / pitch, plan.window) for x in squares)
    kernels = [on_patches(x.expand(-1, CELLS**2, -1, -1), pictures, patches) for x in cells]
    score = Score(patches.bent(bend), plan.window)
    return torch.sub(*(score(torch.stack(kernels, 1)) * score.detail).mean(2).unbind(1))


@torch.no_grad()
def mapped(
    read: BlurMap, intent: Intent, scene: Scene, varying: bool, farther: float = 1
) -> Candidate:
    """The map's lines and disks, with points in the cells that reach no blur which is to go.

    A zoom or a turn of the whole frame takes their place, if it explains the lines.
    """
    kernel, field = kernels_of(read, 1, CELLS)
    rows, columns = (
        linear(
            (taps(n, field) + (1 - n % 2) / 2).mul(CELLS / n).clamp(-3, 3)
            - taps(CELLS, field)[:, None]
        )
        for n in intent.wanted.shape[2:]
    )
    reached = rows @ (intent.wanted * read.detail)[:, 0] @ columns.T
    likeness = F.cosine_similarity(field.flatten(3), kernel.flatten(3), 3)
    # A second motion needs more evidence than the main one, since soft shapes can pass for one.
    alike, other = TUNING.least_reached
    least = reached.amax((1, 2), True) * (other + (alike - other) * (likeness > 0.6))
    still = (reached <= least) & (intent.content > TUNING.least_content)[:, None, None]
    # A background far softer than the rest is meant, even if the rest just missed the focus.
    spreads = spread(field.flatten(1, 2)).view_as(reached)
    finest = spreads.where(reached > 0.25 * reached.amax((1, 2), True), torch.inf).amin(
        (1, 2), True
    )
    is_near = (intent.disks > 0.5) & (intent.content > TUNING.in_focus)
    still = still | ((spreads > TUNING.depth**2 * finest) & is_near[:, None, None])
    field = point_kernel(kernel, (WINDOW, WINDOW))[:, None].where(still[..., None, None], field)
    varies = robust = torch.zeros_like(intent.blurred)
    if varying:
        flow, lead = flow_of(read, CELLS)
        moved, has_points = intent.disks < 0.5, still.flatten(1).any(1)
        flows = (lead > TUNING.flow_lead) & moved
        field = flow.where(along_batch(flows, flow), field)
        varies = (likeness.mean((1, 2)) < TUNING.uniform) | has_points | flows
        robust = flows | (has_points & moved)

    def at_full_scale(kernels: Tensor) -> Tensor:
        if (pitch := farther * pitch_for(scene.images.shape[2:])) > 1:
            enlarging = cubic(WINDOW, int(WINDOW * pitch) | 1, kernels.new_full((), pitch))
            larger = (enlarging @ kernels @ enlarging.T).relu()
            points = point_kernel(larger[:, 0, :1], larger.shape[3:])[:, None]
            kernels = points.where(is_point(kernels), larger)
        kernels = resized_window(kernels, scene.size) if scene.size else kernels
        return kernels / (mass(kernels.flatten(1, 2)).view(*kernels.shape[:3], 1, 1) + 1e-30)

    return Candidate(at_full_scale(kernel)[:, 0], at_full_scale(field), varies, robust)
