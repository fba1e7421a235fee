"""The blur that each picture gets: the search's, the map's, or none. The judge chooses."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.branches import branch, either
from ...core.kernels import mass, resized_window, tight_sizes
from ...core.resampling import cubic, linear, taps
from ...operators.field import KernelField, Kernels
from ...regions.judge.evidence import spread
from ...regions.judge.judge import Judge
from ...regions.judge.sight import Opinion
from ...regions.map.kernels import WINDOW, kernels_of
from ...regions.map.reading import BlurMap, pitch_for
from ...solvers.batch import mean, readable
from ..base import Fit, Scene
from ..kernel_step import point_kernel, project
from ..pyramid import centring
from .field import CELLS, Found
from .intent import Intent
from .poses import extent
from .tuning import TUNING


class Candidate(NamedTuple):
    """A `kernel` `(B, 1, h, w)`; and a `field` `(B, 7, 7, h, w)`, which counts if it `varies`."""

    kernel: Tensor
    field: Tensor
    varies: Tensor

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


class _Case(NamedTuple):
    """All that a forecast needs. The map's blur counts only if it is `plain` lines or disks."""

    grey: Tensor
    oversampling: Tensor
    read: BlurMap
    intent: Intent
    found: Found
    searched: Candidate
    mapped: Candidate
    plain: Tensor


def chosen(scene: Scene, found: Found, read: BlurMap, intent: Intent, varying: bool) -> Fit:
    """Unless the blur may be `varying`, it is one kernel."""
    grey, first = scene.grey().detach(), searched(found, scene)
    plain = (intent.curved < TUNING.curved) & (min(grey.shape[2:]) >= TUNING.smallest_map)
    is_needed = not readable(plain) or bool((plain & intent.blurred).any())
    mapped = _mapped(read, intent, scene, varying) if is_needed else first
    case = _Case(grey, scene.camera.oversampling, read, intent, found, first, mapped, plain)
    better, chance = branch(
        intent.blurred, _forecast, lambda own: (own.plain, 0 * own.intent.content), case
    )
    best = either(better, mapped, first)
    if scene.size:
        # A part of a path sharpens the edges too, which deceives the judge.
        is_cut = extent(found.centre())[:, 0] * found.pitch > max(scene.size) + 1
        chance = (0.45 * chance).where(is_cut & ~better, chance)
    stays = chance < TUNING.hopeless + TUNING.caution * intent.content
    is_sharp = stays & ((intent.content > 0.5) | ~intent.blurred)
    is_sharp = is_sharp & (mean(read.detail).flatten() > TUNING.least_detail)
    field = None if readable(stays) and not (best.varies & ~stays).any() else best.cells()
    confidence = intent.content.clamp_min(0.5).where(is_sharp, chance)
    fit = Fit(best.kernel, found.report, -found.score, confidence, field).unblurred(stays)
    return fit.in_own_window() if readable(stays) and scene.size is None else fit


def _forecast(case: _Case) -> tuple[Tensor, Tensor]:
    """Whether the map's blur is the better, and the chance that the better one helps."""

    def opinion_of(candidate: Candidate) -> Opinion:
        blur = candidate.blur(case.grey.shape[2:])
        return Judge(case.grey, blur, case.oversampling, case.read).opinion(blur)

    first, fits, intent = opinion_of(case.searched), _explains(case.found), case.intent
    second = first if readable(fits) and not case.plain.any() else opinion_of(case.mapped)
    # The search's kernel takes in the scene's own softness, which a forecast takes for a gain.
    lead = TUNING.map_lead * (1 - intent.curved / TUNING.curved)
    own = (second.gain.relu() + lead) * (1 + TUNING.disk_trust * (intent.disks - 0.3).relu())
    least, slope = TUNING.search_trust
    better = case.plain & (~fits | (own > first.gain * (least + slope * case.found.record)))
    return better, second.chance.where(better, first.chance * fits)


def _explains(found: Found) -> Tensor:
    """Whether the search's blur explains the picture better than none."""
    # A field's last score is that of the whole frame, and so the lower.
    explains = (found.record > 1e-4) & (found.score > -0.015 * (1 + found.varies))
    # In a picture of a few pixels the start itself is longer than any path may be.
    return explains & (extent(found.centre())[:, 0] * found.pitch < 1.5 * found.limit)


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
    return Candidate(kernels[:, middle, middle, None], kernels, found.varies)


@torch.no_grad()
def _mapped(read: BlurMap, intent: Intent, scene: Scene, varying: bool) -> Candidate:
    """The map's lines and disks, with points in the cells that reach no blur which is to go."""
    kernel, field = (kernels_of(read, (n, n)) for n in (1, CELLS))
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
    varies = ((likeness.mean((1, 2)) < TUNING.uniform) | still.flatten(1).any(1)) & varying

    def at_full_scale(kernels: Tensor) -> Tensor:
        if (pitch := pitch_for(scene.images.shape[2:])) > 1:
            enlarging = cubic(WINDOW, int(WINDOW * pitch) | 1, kernels.new_full((), pitch))
            larger = (enlarging @ kernels @ enlarging.T).relu()
            is_point = kernels.amax((3, 4), True) == 1
            kernels = point_kernel(larger[:, 0, :1], larger.shape[3:])[:, None].where(
                is_point, larger
            )
        kernels = resized_window(kernels, scene.size) if scene.size else kernels
        return kernels / (mass(kernels.flatten(1, 2)).view(*kernels.shape[:3], 1, 1) + 1e-30)

    return Candidate(at_full_scale(kernel)[:, 0], at_full_scale(field), varies)
