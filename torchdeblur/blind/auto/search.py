"""The whole search: one kernel, then roll if that may be better, then a kernel for each region.

Each way that pictures can take is one more batch, and costs one read by the host.
"""

from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.branches import branch, either
from ...core.resampling import taps
from ...regions.patches import Patches
from ...solvers.driver import Report
from .course import Course, State
from .field import CELLS, Found, cell_axes
from .pictures import Pictures
from .poses import Projection, normalised, without_roll
from .regions import freed
from .roll import shear
from .single import one_kernel
from .starts import clipped
from .tuning import TUNING, Round

_FRAMES = 32, 64, 128, 256
_SMALLEST_FIELD = 200
"""Pixels on the short side. A smaller picture gets one kernel."""


def frame_of(shape: torch.Size) -> int | None:
    """The side of a square that holds a small picture, which is spared the pixels of large patches.

    Pictures share a batch if this is the same.
    """
    return next((frame for frame in _FRAMES if max(shape) <= frame), None)


@dataclass(frozen=True)
class Search:
    """Along a `course`. Unless the blur `varies`, it seeks only one kernel."""

    course: Course
    varies: bool

    def __call__(self, pictures: Pictures, size: int | None) -> Found:
        pictures, single = one_kernel(self.course, pictures, size)
        if not self.varies or min(pictures.light.planes.shape[2:]) < _SMALLEST_FIELD:
            return self._kernel(pictures, single)
        with torch.no_grad():
            # A field would bend round a sharp subject.
            doubted = (pictures.light.size.amin(1) >= _SMALLEST_FIELD) & ~pictures.has_subject()
            if self.course.frame:
                # A small picture was seen whole, so its score can vouch for its kernel.
                doubted = doubted & _unconvinced(pictures, single)
            poses = branch(doubted, self._poses, lambda _, state: state.best(), pictures, single)
        marks = poses.marks
        rolled = marks.variation.add(marks.lead, alpha=TUNING.rolled[1]) > TUNING.rolled[0]
        # Only their anchor keeps the poses of streaks from a spike.
        rolled = rolled | (poses.streaked * marks.lead > TUNING.lead)
        found = branch(rolled, self._field, self._unrolled, pictures, single, poses)
        return found if self.course.frame else freed(self.course, pictures, found, doubted)

    def _poses(self, pictures: Pictures, single: State) -> State:
        """The poses before their last round, for as long as they promise to beat the kernel."""
        light, (first, second, third, _) = pictures.light, TUNING.roll
        short = light.size.amin(1)
        # Roll shows from a hundred pixels a side, and best where the blur is a dozen long.
        pitch = (single.length() / 9).clamp(short / 150, short / 100).maximum(light.oversampling)
        state, _ = self._rolling(pictures, single, single._replace(pitch=pitch), first)
        state, _ = self._rolling(pictures, single, state, second, 2)

        def onward(pictures: Pictures, single: State, state: State) -> State:
            return self._rolling(pictures, single, state, third, 1)[0]

        promising = (state.marks.variation > TUNING.variation) | (state.marks.lead > TUNING.lead)
        return branch(promising, onward, lambda *states: states[-1], pictures, single, state)

    def _rolling(
        self, pictures: Pictures, single: State, state: State, plan: Round, left: int = 0
    ) -> tuple[State, Report]:
        """A round with roll, the first unless some are `left`. A coarse one also starts afresh."""
        state = state.closer(pictures.light.oversampling, plan, left) if left else state
        kernel, density = single.best().at(state.pitch, plan._replace(planes=1))[0], state.density
        if plan.starts > 1:
            fresh = without_roll(kernel, plan.planes)
            density = clipped(torch.cat([density, fresh], 1) if left else fresh)
        strict = density.new_full(density.shape[:2], plan.depth > 1)
        starts = state._replace(density=density, strict=strict)
        new, report = self.course(pictures, starts, plan, kernel)
        if not left:
            return new, report
        # The variation of one round is noisy.
        variation = new.marks.variation.lerp(state.marks.variation, 0.5)
        return new._replace(marks=new.marks._replace(variation=variation)), report

    def _field(self, pictures: Pictures, single: State, poses: State) -> Found:
        plan = TUNING.roll[-1]
        poses, report = self._rolling(pictures, single, poses, plan, 1)
        # With room for the kernels of the corners.
        side, density = plan.window + 2 * plan.planes, F.pad(poses.density, (plan.planes,) * 4)
        # About the mean angle, so that the picture stays upright.
        angles = taps(plan.planes, density)
        angles = angles - (density.detach().sum((3, 4)) @ angles)[..., None]
        kernels = Projection(cell_axes(pictures), angles, side)(density)
        kernels = normalised(kernels.transpose(1, 2)).view(-1, CELLS, CELLS, side, side)
        return Found.of(pictures, kernels, poses, report)

    def _unrolled(self, pictures: Pictures, single: State, poses: State) -> Found:
        """The search over the whole frame may have found a better kernel all the same."""
        flat = poses._replace(density=poses.density.sum(2, keepdim=True))
        return self._kernel(pictures, either(poses.marks.lead > TUNING.lead, flat, single.best()))

    def _kernel(self, pictures: Pictures, state: State) -> Found:
        if self.course.frame:
            return self._finished(None, 0, pictures, state)
        small, large = (partial(self._within, side) for side in (TUNING.modest[1], None))
        if max(pictures.light.planes.shape[2:]) <= TUNING.modest[0]:
            return small(pictures, state)
        return branch(
            pictures.light.size.amax(1) <= TUNING.modest[0], small, large, pictures, state
        )

    def _within(self, side: int | None, pictures: Pictures, state: State) -> Found:
        """Finished on patches of this `side`, if it is given."""
        first, second = (partial(self._finished, side, number) for number in (0, 1))
        # The first window would cut off a path that has been through the long rounds.
        fits = state.length() / state.pitch < TUNING.fill[0] * TUNING.finish[0].window
        return branch(fits, first, second, pictures, state)

    def _finished(self, side: int | None, number: int, pictures: Pictures, state: State) -> Found:
        """Rounds with ever larger windows, from this one on, until each kernel is at full scale."""
        frame, finest = self.course.frame, pictures.light.oversampling
        plan = TUNING.finish[number]
        plan = plan._replace(side=side) if side else plan
        plan = self.course.sized(plan._replace(steps=TUNING.small_steps), frame) if frame else plan
        state, report = self.course(pictures, state.best().closer(finest, plan, 1), plan)
        found = Found.of(pictures, state.density, state, report)
        if number + 1 == len(TUNING.finish) or (frame and 2 * plan.window > frame):
            return found
        return branch(
            state.pitch > finest,
            lambda pictures, state, _: self._finished(side, number + 1, pictures, state),
            lambda *states: states[-1],
            *(pictures, state, found),
        )


def _unconvinced(pictures: Pictures, single: State) -> Tensor:
    plan = TUNING.regions[0]
    patches = Patches.of(pictures.light, single.pitch, plan.side, plan.margin, 4)
    sheared = shear(patches.bent(single.bend), single.density[:, :1])
    return (single.marks.score < TUNING.convincing) | (sheared > TUNING.shear)
