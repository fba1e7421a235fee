"""The blur that each picture gets: the search's, the map's, or none. The judge chooses."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.branches import branch, either
from ...regions.judge.judge import Judge
from ...regions.judge.sight import Opinion
from ...regions.map.reading import BlurMap
from ...solvers.batch import mean, readable
from ..base import Fit, Scene
from . import candidates
from .candidates import Candidate
from .field import Found
from .intent import Intent
from .pictures import Pictures
from .poses import extent
from .survey import Survey
from .tuning import TUNING


class _Case(NamedTuple):
    """All that a forecast needs. The map's blur counts only if it is `plain` lines or disks.

    The search's has a `lead` over it in score.
    """

    grey: Tensor
    oversampling: Tensor
    read: BlurMap
    intent: Intent
    found: Found
    searched: Candidate
    mapped: Candidate
    plain: Tensor
    lead: Tensor


def chosen(scene: Scene, pictures: Pictures, found: Found, survey: Survey, varying: bool) -> Fit:
    """Unless the blur may be `varying`, it is one kernel."""
    grey, first = scene.grey().detach(), candidates.searched(found, scene)
    (read, intent, *_), (second, plain) = survey, _by_the_map(scene, survey, varying)
    mapped, forecast = second or first, partial(_forecast, is_contested=second is not None)
    lead = candidates.lead_of(first, second, pictures, found.bend) if second else found.score
    case = _Case(grey, scene.camera.oversampling, read, intent, found, first, mapped, plain, lead)
    better, chance = branch(
        intent.blurred, forecast, lambda own: (own.plain, 0 * own.intent.content), case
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


def _by_the_map(scene: Scene, survey: Survey, varying: bool) -> tuple[Candidate | None, Tensor]:
    """Its blur if any picture needs it, and whether that is plain."""
    read, intent, far, is_wide = survey
    if min(scene.images.shape[2:]) < TUNING.smallest_map:
        return None, torch.zeros_like(is_wide)
    plain = intent.curved < TUNING.curved
    needs = torch.stack([plain & ~is_wide, is_wide]) & intent.blurred
    near, wide = needs.any(1).tolist() if readable(needs) else (True, True)
    blur = candidates.mapped(read, intent, scene, varying) if near else None
    if wide and far:
        afar = candidates.mapped(*far, scene, varying, TUNING.farther)
        blur = either(is_wide, afar, blur) if blur else afar
    return blur, plain


def _forecast(case: _Case, is_contested: bool) -> tuple[Tensor, Tensor]:
    """Whether the map's blur is the better, and the chance that the better one helps."""

    def opinion_of(candidate: Candidate) -> Opinion:
        blur = candidate.blur(case.grey.shape[2:])
        return Judge(case.grey, blur, case.oversampling, case.read).opinion()

    first, fits, intent = opinion_of(case.searched), _explains(case.found), case.intent
    second = opinion_of(case.mapped) if is_contested else first
    # The search's kernel takes in the scene's own softness, which a forecast takes for a gain.
    allowance = TUNING.map_lead * (1 - intent.curved / TUNING.curved)
    own = (second.gain.relu() + allowance) * (1 + TUNING.disk_trust * (intent.disks - 0.3).relu())
    trust = TUNING.search_trust * case.lead.relu() * ~case.mapped.robust
    better = case.plain & (~fits | (own > first.gain * (1 + trust)))
    return better, second.chance.where(better, first.chance * fits)


def _explains(found: Found) -> Tensor:
    """Whether the search's blur explains the picture better than none."""
    # A field's last score is that of the whole frame, and so the lower.
    explains = (found.record > 1e-4) & (found.score > -0.015 * (1 + found.varies))
    # In a picture of a few pixels the start itself is longer than any path may be.
    return explains & (extent(found.centre())[:, 0] * found.pitch < 1.5 * found.limit)
