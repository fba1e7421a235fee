"""From the best single kernel to a field, where the evidence is for one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ....solvers.driver import Report, mapped
from ...base import Fit
from ...pyramid import RATIO, shrunk
from ..confidence import Signs
from ..groups import grouped, rows_of
from ..light import Light, shape_at
from ..scale import zoomed
from ..tuning import TUNING
from ..window import Limits, extent, firm_extent
from .case import Case
from .finish import kernel_grid
from .free import Judge, freed
from .level import Driver, FieldLevel
from .patches import Patches
from .poses import Poses
from .starts import Lead, best_of, starts_of


class Single(NamedTuple):
    """The search for one kernel: its `light` and result, and the `trail` of its levels' leaders."""

    light: Light
    kernel: Tensor
    report: Report
    objective: Tensor
    signs: Signs
    trail: dict[int, Tensor]

    def at(self, depth: int, side: int) -> Tensor:
        return shrunk(self.kernel.detach(), side, RATIO**depth)

    def leader(self, depth: int, side: int) -> Tensor:
        """At a coarse level roll matters less, so its leader may be right and the result wrong."""
        return shrunk(self.trail[depth], side, 1) if depth in self.trail else self.at(depth, side)


@dataclass(frozen=True)
class FieldSearch:
    """A density of poses climbs the pyramid for as long as it promises to beat the single kernel.

    Attributes:
        limits: Those of the search for the single kernel.
        drive: Runs the last level's alternations, of which some are differentiated.
        judged: From a fit and its signs to the fit with its confidence.
    """

    limits: Limits
    drive: Driver
    judged: Judge

    def __call__(self, single: Single) -> Fit:
        # Roll shows best at the level where the blur is a dozen pixels long.
        depths = (extent(single.kernel.detach()) / TUNING.probed_extent).log() / math.log(RATIO)
        depths = depths.round().clamp_min(1).clamp_max(self._coarsest(single))
        fit = grouped(depths, lambda rows, depth: self._probed(rows_of(single, rows), depth))
        return freed(single.light, fit, self.limits.cells, self.judged)

    def _coarsest(self, single: Single) -> int:
        short = min(single.light.image.shape[2:])
        return max(int(math.log(short / TUNING.smallest_field, RATIO)), 0)

    def _probed(self, single: Single, depth: int) -> Fit:
        """A few steps from a good kernel tell whether it varies, and so spare most the search."""
        side = self._side(single, depth, TUNING.streak_window)
        with torch.no_grad():
            level = FieldLevel(single.light.reduced(depth), side, depth, lights=False)
            start = Poses.without_roll(single.at(depth, side), level.shape)
            variation = level.marks(level.alternated(start, TUNING.probe_steps)).variation
        doubtful = single.signs["evidence"] < math.log(TUNING.convincing)
        varies, coarsest = variation > TUNING.clear_variation, self._coarsest(single)
        # Where the probe saw roll, the search is spared until it reaches the probe's level.
        spared = torch.where(varies, depth, max(coarsest - 1, 0))

        def onward(rows: slice | Tensor, spared: int) -> Fit:
            own = rows_of(single, rows)
            if spared < 0:
                return self._kept(own)
            blank = Case(*own.objective.new_zeros(4, len(own.objective), 0))
            return self._climb(own, None, blank, coarsest, TUNING.least_field_window, spared)

        return grouped(spared.where(varies | doubtful, -1), onward)

    def _climb(
        self, single: Single, coarser: Lead | None, case: Case, depth: int, side: int, spared: int
    ) -> Fit:
        side = self._side(single, depth, side)
        last = depth == 0 or side > TUNING.last_field_window
        with torch.set_grad_enabled(torch.is_grad_enabled() and last):
            level = FieldLevel(single.light.reduced(depth), side, depth)
            with torch.no_grad():
                starts = starts_of(level, single.leader(depth, side), coarser, case)
            lead = best_of([self._run(level, *start, last) for start in starts])
            margin = lead.marks.evidence - level.plain_evidence(single.at(depth, side))
        case = case.extended(lead.marks, margin)
        if depth == 0:
            return self._chosen(level.patches, level, single, lead, case)
        grown, more = TUNING.field_room[depth > TUNING.coarse_depth]
        own = grown * RATIO * firm_extent(lead.poses.sweep().detach()) + more
        rival = extent(single.trail.get(depth - 1, single.at(depth - 1, 2 * side + 1)))
        sides = own.maximum(
            (grown * rival + more).clamp(TUNING.least_field_window, TUNING.rival_window)
        )

        def onward(rows: slice | Tensor, side: int) -> Fit:
            if side == 0:
                return self._kept(rows_of(single, rows))
            if side < 0:
                return self._chosen(
                    level.patches.rows(rows), level, *rows_of((single, lead, case), rows)
                )
            own, own_lead, own_case = rows_of((single, lead, case), rows)
            own_lead = mapped(torch.detach, own_lead)
            return self._climb(own, own_lead, own_case, depth - 1, side, spared)

        # A wide window ends the search, unless the path in it turned out short.
        ends = last & (sides > TUNING.last_field_window)
        sides = (sides.long() | 1) * (case.is_promising() | (depth > spared))
        return grouped(sides.masked_fill(ends, -1), onward)

    def _side(self, single: Single, depth: int, wanted: int) -> int:
        short = min(shape_at(single.light.image.shape[2:], depth))
        given = self.limits.largest_window(depth) if self.limits.size else wanted
        return max(min(wanted, given, int(short / TUNING.windows_a_side) | 1), 5)

    def _run(self, level: FieldLevel, start: Poses, record: Tensor, last: bool) -> Lead:
        poses = level.alternated(start, TUNING.field_steps[not last], self.drive if last else None)
        marks = level.marks(poses)
        return Lead(poses, marks, record + marks.score())

    def _chosen(
        self, patches: Patches, level: FieldLevel, single: Single, lead: Lead, case: Case
    ) -> Fit:
        """The field where the levels speak for it and it is the surer, and else the kernel."""
        signs = case.signs() | {"haze": lead.marks.haze}

        def choice(rows: slice | Tensor, varies: int) -> Fit:
            own, poses, own_signs = rows_of((single, lead.poses, signs), rows)
            if not varies:
                return self._kept(own)
            kernel, field = kernel_grid(poses, patches.rows(rows), level.shape, self.limits.cells)
            fit = Fit(kernel, own.report, -case.evidence[rows, -1], field=field)
            side = int(kernel.shape[2] * RATIO**level.depth) | 1
            fits = (
                self._kept(own),
                self.judged(zoomed(fit, RATIO**level.depth, (side, side)), own_signs),
            )
            one, varied = (fit.or_nan(fit.confidence) for fit in fits)
            # Without confidences, as when their models are being fitted, the field stands.
            return grouped(~(one > varied), lambda rows, take: fits[take].rows(rows))

        return grouped(case.is_made(), choice)

    def _kept(self, single: Single) -> Fit:
        return self.judged(Fit(single.kernel, single.report, single.objective), single.signs)
