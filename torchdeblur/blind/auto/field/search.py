"""From the best single kernel to a field, where the evidence is for one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....solvers.driver import Report, mapped
from ...base import Fit
from ...pyramid import RATIO, shrunk
from ..confidence import Signs, helpfulness
from ..groups import grouped, rows_of
from ..light import Light, shape_at
from ..scale import zoomed
from ..tuning import TUNING
from ..window import Limits, extent, firm_extent
from .case import Case
from .finish import kernel_grid
from .free import Judge, freed
from .knots import untied
from .level import Driver, FieldLevel, Marks
from .poses import Poses
from .starts import Lead, best_of, starts_of
from .sweeps import likeliest_sweep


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

    def margin(self, level: FieldLevel, marks: Marks) -> Tensor:
        """The evidence that a density with these marks has beyond this kernel's."""
        return marks.evidence - level.plain_evidence(self.at(level.depth, level.side))


@dataclass(frozen=True)
class FieldSearch:
    """A density of poses climbs the pyramid for as long as it promises to beat the single kernel.

    Attributes:
        limits: Those of the search for the single kernel.
        drive: Runs the last level's alternations, of which some are differentiated.
        judged: From a fit and its signs to the fit with its confidence.
        loyal: Keep to the lead up to the last level, whatever levels and streaks say of it.
    """

    limits: Limits
    drive: Driver
    judged: Judge
    loyal: bool = False

    def __call__(self, single: Single) -> Fit:
        # Roll shows best at the level where the blur is a dozen pixels long.
        depths = (extent(single.kernel.detach()) / TUNING.probed_extent).log() / math.log(RATIO)
        depths = depths.round().clamp_min(1).clamp_max(self._coarsest(single))
        fit = grouped(depths, lambda rows, depth: self._probed(rows_of(single, rows), depth))

        def again(rows: slice | Tensor, unsure: int) -> Fit:
            return self._swept(rows_of(single, rows), fit.rows(rows)) if unsure else fit.rows(rows)

        better = grouped(helpfulness(fit) < TUNING.beyond_doubt, again)
        return freed(single.light, better, self.limits.cells, self.judged)

    def _swept(self, single: Single, fit: Fit) -> Fit:
        """The surer of the fit and of a climb from the level whose sweep shows roll best."""
        side, search = TUNING.least_field_window, replace(self, loyal=True)
        depths = range(1, self._coarsest(single) + 1)
        with torch.no_grad():
            levels = [FieldLevel(single.light.reduced(n), side, n, lights=False) for n in depths]
        sweeps = [likeliest_sweep(level) for level in levels]
        marks = [level.marks(sweep) for level, sweep in zip(levels, sweeps, strict=True)]
        scores = [
            m.score() * (m.variation > TUNING.clear_variation) * (m.evidence > 0) for m in marks
        ]

        def onward(rows: slice | Tensor, depth: int) -> Fit:
            if depth == 0:
                return fit.rows(rows)
            level = levels[depth - 1].rows(rows)
            own, sweep, own_marks = rows_of((single, sweeps[depth - 1], marks[depth - 1]), rows)
            case = Case.blank(own.objective).extended(own_marks, own.margin(level, own_marks))
            with torch.no_grad():
                lead = self._run(level, sweep, own_marks.score(), last=False)
            climbed = search._climb(own, lead, case, depth - 1, TUNING.swept_window, spared=0)
            return _surer(fit.rows(rows), climbed)

        return grouped(torch.stack([torch.zeros_like(single.objective), *scores]).argmax(0), onward)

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
            blank = Case.blank(own.objective)
            return self._climb(own, None, blank, coarsest, TUNING.least_field_window, spared)

        return grouped(spared.where(varies | doubtful, -1), onward)

    def _climb(
        self, single: Single, coarser: Lead | None, case: Case, depth: int, side: int, spared: int
    ) -> Fit:
        side = self._side(single, depth, side)
        last = depth == 0 or side > TUNING.last_field_window
        with torch.set_grad_enabled(torch.is_grad_enabled() and last):
            level = FieldLevel(single.light.reduced(depth), side, depth, lights=not self.loyal)
            with torch.no_grad():
                promising = case.is_promising() | self.loyal
                starts = starts_of(level, single.leader(depth, side), coarser, promising)
            lead = best_of([self._run(level, *start, last) for start in starts])
        case = case.extended(lead.marks, single.margin(level, lead.marks))
        if depth == 0:
            return self._chosen(level, single, lead, case)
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
                return self._chosen(level.rows(rows), *rows_of((single, lead, case), rows))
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

    def _chosen(self, level: FieldLevel, single: Single, lead: Lead, case: Case) -> Fit:
        """The field where the levels speak for it and it is the surer, and else the kernel."""
        signs = case.signs() | {"haze": lead.marks.haze}

        def choice(rows: slice | Tensor, varies: int) -> Fit:
            own, own_lead, own_signs = rows_of((single, lead, signs), rows)
            if not varies:
                return self._kept(own)
            own_level = level.rows(rows)
            # Untying raises the evidence of any density, so the signs are those from before it.
            poses = untied(own_level, own_lead, self.drive)
            kernel, field = kernel_grid(poses, own_level.patches, level.shape, self.limits.cells)
            fit = Fit(kernel, own.report, -case.evidence[rows, -1], field=field)
            side = int(kernel.shape[2] * RATIO**level.depth) | 1
            fit = zoomed(fit, RATIO**level.depth, (side, side))
            return _surer(self._kept(own), self.judged(fit, own_signs))

        return grouped(case.is_made(), choice)

    def _kept(self, single: Single) -> Fit:
        return self.judged(Fit(single.kernel, single.report, single.objective), single.signs)


def _surer(*fits: Fit) -> Fit:
    first, second = (fit.or_nan(fit.confidence) for fit in fits)
    # Without confidences, as when their models are being fitted, the second stands.
    return grouped(~(first > second), lambda rows, take: fits[take].rows(rows))
