"""One level of the search for a field: it improves densities of poses, and judges them."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ....core.kernels import resized_window
from ....solvers.batch import norm, ratio, total
from ....solvers.driver import Loop, Report, Step, iterate
from ...islands import without_islands
from ...kernel_step import project
from ..evidence import Evidence
from ..groups import rows_of
from ..l0 import Alternation, L0Solver, Pace
from ..light import Light
from ..starts import haze
from ..streaks import Streaks, streaks
from ..taps import Doubt, overshot, pruned, shrinkage
from ..tuning import TUNING
from ..window import within_reach
from .density_fit import DensityFit
from .patches import Patches
from .poses import Poses, turned
from .tomography import agreement, nearness

Driver = Callable[[Step[Alternation], Alternation, Loop], tuple[Alternation, Report]]


class Marks(NamedTuple):
    """What speaks for a density, `(B,)` each.

    Attributes:
        evidence: The mean over the patches of the evidence for the kernel at each.
        variation: By how many standard errors that exceeds the evidence for the kernel from the
            opposite side of the frame, or from a quarter turn away. Without roll it is small.
        agreement: The mean match with the streaks of lights, from zero to one.
        haze: The mean haze of the kernels.
    """

    evidence: Tensor
    variation: Tensor
    agreement: Tensor
    haze: Tensor

    def score(self) -> Tensor:
        lights = TUNING.streak_worth * (self.agreement - TUNING.chance_agreement).relu()
        clarity = TUNING.field_haze_cost * (TUNING.usual_haze - self.haze)
        return self.evidence + TUNING.variation_worth * self.variation + lights + clarity


def significance(gains: Tensor) -> Tensor:
    """The mean over the patches, `(B, P)`, in standard errors."""
    return gains.mean(1) / (gains.std(1) / math.sqrt(gains.shape[1]) + TUNING.least_variation_error)


class FieldLevel:
    """The `patches` of a picture `depth` levels down, and its `streaks` if they can be read."""

    def __init__(self, light: Light, side: int, depth: int, lights: bool = True) -> None:
        self.shape, self.side, self.depth = light.image.shape[2:], side, depth
        self.patches = Patches.of(light, side, TUNING.patches, TUNING.patch_windows)
        self.evidence = Evidence(self.patches.light)
        self.streaks: Streaks | None = None
        if lights and side <= TUNING.widest_streak and light.saturated.any():
            with torch.no_grad():
                found = streaks(light, min(side, TUNING.streak_window), TUNING.field_streaks, True)
            self.streaks = found._replace(kernels=resized_window(found.kernels, (side, side)))

    def rows(self, rows: slice | Tensor) -> "FieldLevel":
        """That of some images."""
        own = copy.copy(self)
        own.patches, own.streaks = (
            self.patches.rows(rows),
            self.streaks and rows_of(self.streaks, rows),
        )
        own.evidence = self.evidence if isinstance(rows, slice) else Evidence(own.patches.light)
        return own

    @torch.no_grad()
    def marks(self, poses: Poses) -> Marks:
        places, by_image = self.patches.places, self.patches.by_image
        # Within a patch the kernel still varies, which fills the zeros of its spectrum.
        spread = self.patches.light.image.shape[2] / 4
        corners = places.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * spread
        # Under a turn about the centre, opposite places have the same kernel.
        compared = torch.stack([places, -places, turned(places)], 2)
        samples = (compared[..., None, :] + corners).flatten(1, 3)
        kernels = torch.cat([poses.kernels(part) for part in samples.chunk(12, 1)], 1)
        kernels = kernels.view(-1, 3, len(corners), self.side, self.side)
        own, opposite, aside = self.evidence(kernels).view(compared.shape[:3]).unbind(2)
        hazes = by_image(haze(poses.local(places))).flatten(1)
        variation = significance(own - opposite).maximum(significance(own - aside))
        return Marks(own.mean(1), variation, self.agreed(poses).mean(1), hazes.mean(1))

    def plain_evidence(self, kernel: Tensor) -> Tensor:
        """The mean evidence of the patches for one kernel, `(B,)`."""
        kernels = kernel.detach().repeat_interleave(self.patches.places.shape[1], 0)
        return self.patches.by_image(self.evidence(kernels)).mean(1)

    @torch.no_grad()
    def agreed(self, poses: Poses) -> Tensor:
        """The agreement with each streak that is saturated, and so surely a light."""
        if self.streaks is None:
            return torch.zeros_like(poses.step[:, 0, 0])
        return agreement(poses, self.streaks) * self.streaks.lit

    def alternated(self, poses: Poses, steps: int, final: Driver | None = None) -> Poses:
        """The L0 alternation on all patches at once, with one density for their kernels.

        Streaks that the start agrees with hold it in place. On the last level, which the driver
        `final` runs, the second half of the steps has weaker priors.
        """
        patches, places, depth = self.patches, self.patches.places, 0 if final else self.depth
        coarse, agreed = depth > 1, self.agreed(poses)
        strict = torch.full_like(poses.step[:1], coarse)
        solver = L0Solver(patches.light, poses.local(places), strict, depth)
        allowed = within_reach(poses.density.detach().sum(1, keepdim=True))

        def step(state: Alternation, index: int) -> Alternation:
            now, refining = poses._replace(density=state.kernel), bool(final) and 2 * index >= steps
            local = state._replace(kernel=now.local(places))
            fits, doubts, local = solver.equations(local, Pace(index, steps, refining))
            fit, doubt = DensityFit.pooled(fits, now, places), self._pooled(doubts, now)
            if self.streaks is not None:
                weights = TUNING.anchor * doubt.energy[:, 0, 0] * agreed / agreed.shape[1]
                fit = fit.plus(nearness(now, self.streaks, weights))
            cost = TUNING.pose_cost[coarse] * shrinkage(doubt, now.density, allowed, strict, depth)
            density = pruned(fit.solve(now.density, cost), now.density, refining)
            return local._replace(kernel=overshot(density, now.density, index, steps))

        start = Alternation(poses.density, solver.observed)
        density = (final or iterate)(step, start, Loop(steps))[0].kernel
        path = without_islands(density.detach().sum(1, keepdim=True), TUNING.island) > 0
        return poses._replace(density=project(density * path))

    def _pooled(self, doubts: Doubt, poses: Poses) -> Doubt:
        energy, error = (self.patches.by_image(x) for x in (doubts.energy, doubts.error))
        slope = poses.back_projected(doubts.slope, self.patches.places)
        return Doubt(slope, total(energy), ratio(norm(energy * error), total(energy)))
