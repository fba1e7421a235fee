"""The program: a fixed schedule of rounds, through which a whole batch goes together.

    one kernel ─┬─ convincing ────────────────┬─ finish the kernel
                └─ doubted ─ poses ─ no roll ─┘
                                 └── roll ────── a field

Between two rounds each image is zoomed by itself, so that its blur fits the next window.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.branches import branch, either
from ...core.graphs import replayed
from ...core.resampling import taps
from ...operators.fourier import fast_size
from ...regions.curve import bend_of
from ...regions.patches import Patches
from ...solvers.batch import readable
from ...solvers.driver import Report, mapped
from . import rounds
from .pictures import Pictures
from .poses import Projection, extent, middle, normalised, without_roll, zoomed
from .roll import shear
from .rounds import Driver, Given, Marks
from .starts import blob, clipped, varied
from .tuning import TUNING, Round

CELLS = 7
"""Rows and columns of kernels in a field."""
_FRAMES = 32, 64, 128, 256
_COARSEST = 50
"""Pixels on the short side in the first round. Less finds longer blurs, and more junk."""
_SMALLEST_ROLLED = 200
"""Pixels on the short side. A smaller picture gets one kernel."""


class State(NamedTuple):
    """After a round.

    Attributes:
        density: Its best candidates.
        strict: Whether each is strict.
        marks: Those of the first.
        streaked: One if that came from the streaks of lights.
        pitch: The pixels of the picture that one of the density's spans, `(B,)`.
        bend: The share of the second curve in the light.
        record: The scores so far, each faded by the rounds since.
    """

    density: Tensor
    strict: Tensor
    marks: Marks
    streaked: Tensor
    pitch: Tensor
    bend: Tensor
    record: Tensor


class Found(NamedTuple):
    """The `kernels` `(B, rows, columns, h, w)` at a `pitch`. Only if `rolled` are there several.

    They are those of the background if they were found `behind` a sharp subject.
    """

    kernels: Tensor
    pitch: Tensor
    rolled: Tensor
    behind: Tensor
    score: Tensor
    record: Tensor
    limit: Tensor
    report: Report


def frame_of(shape: torch.Size) -> int | None:
    """The side of a square that holds a small picture, which is spared the pixels of large patches.

    Pictures share a batch if this is the same.
    """
    return next((frame for frame in _FRAMES if max(shape) <= frame), None)


@dataclass(frozen=True)
class Search:
    """For pictures of one `frame`.

    Attributes:
        effort: The factor on each round's steps.
        roll: Whether to seek roll.
        lights: Whether any picture has saturated ones.
        drive: Runs the alternations of the last rounds, of which some are differentiated.
    """

    frame: int | None
    effort: float
    roll: bool
    lights: bool
    drive: Driver

    def __call__(self, pictures: Pictures, size: int | None) -> Found:
        pictures, single = self._with_or_without_subjects(pictures, size)
        if size is None and self.frame is None:
            pictures, single = self._without_echoes(pictures, single)
        if not self.roll or min(pictures.light.planes.shape[2:]) < _SMALLEST_ROLLED:
            return self._finished(0, pictures, single)
        with torch.no_grad():
            doubted = pictures.light.size.amin(1) >= _SMALLEST_ROLLED
            # A small picture was seen whole, so its score can vouch for its kernel.
            doubted = doubted & self._unconvinced(pictures, single) if self.frame else doubted
        # A field would bend round a sharp subject.
        doubted = doubted & ~pictures.has_subject()
        with torch.no_grad():
            poses = branch(doubted, self._poses, lambda _, state: _best(state), pictures, single)
        marks = poses.marks
        rolled = marks.variation.add(marks.lead, alpha=TUNING.rolled[1]) > TUNING.rolled[0]
        # Only their anchor keeps the poses of streaks from a spike.
        rolled = rolled | (poses.streaked * marks.lead > TUNING.lead)
        return branch(rolled, self._field, self._unrolled, pictures, single, poses)

    def _with_or_without_subjects(
        self, pictures: Pictures, size: int | None
    ) -> tuple[Pictures, State]:
        """A picture with a crisp part joins the batch a second time, without it."""
        crisp = pictures.has_subject()
        rows = (
            crisp.nonzero()[:, 0]
            if readable(crisp)
            else torch.arange(len(crisp), device=crisp.device)
        )
        if not len(rows):
            with torch.no_grad():
                return pictures, self._one_kernel(pictures, size)
        with torch.no_grad():
            others = mapped(lambda x: x[rows], pictures).without_subjects()
            both = self._one_kernel(mapped(lambda *x: torch.cat(x), pictures, others), size)
            whole = mapped(lambda x: x[: len(crisp)], both)
            behind = mapped(lambda x: x[: len(crisp)].index_copy(0, rows, x[len(crisp) :]), both)
            better = behind.marks.score > whole.marks.score.relu() + TUNING.subject_lead
        pictures = pictures._replace(subject=pictures.subject * better.view(-1, 1, 1, 1))
        return pictures.without_subjects(), either(better, behind, whole)

    def _without_echoes(self, pictures: Pictures, far: State) -> tuple[Pictures, State]:
        """From afar a pattern that repeats passes for a long blur, and scores higher than any.

        So where the path is very long, a short one is sought too, and stands if it is convincing.
        """
        light, (share, pixels, least) = pictures.light, TUNING.echoes
        length, longest = extent(far.density)[:, 0] * far.pitch, pixels * light.oversampling
        suspect = length > longest.minimum(share * light.size.amin(1))
        close = pictures._replace(limit=length.minimum(longest) / 3)
        with torch.no_grad():
            near = branch(
                suspect, lambda p, _: self._one_kernel(p, p.limit), lambda _, s: s, close, far
            )
        echoes = suspect & (near.marks.score > least)
        limit = close.limit.where(echoes, pictures.limit)
        return pictures._replace(limit=limit), either(echoes, near, far)

    def _one_kernel(self, pictures: Pictures, size: Tensor | int | None) -> State:
        light, (first, *plans) = pictures.light, TUNING.search
        # A thumbnail reaches its full scale sooner.
        plans = plans[: (self.frame or 256).bit_length() - 5]
        pitch = light.size.amin(1) / _COARSEST
        pitch = (pitch if size is None else pitch.clamp_max(size / 5.5)).maximum(light.oversampling)
        nothing, starts = (
            torch.zeros_like(pitch),
            blob(pitch, first.window).expand(-1, 2, -1, -1, -1),
        )
        strict, marks = torch.stack([nothing, nothing + 1], 1), Marks(*[nothing] * 3)
        state = State(starts, strict, marks, nothing, pitch, nothing + TUNING.bend, nothing)
        state, _ = self._round(pictures, state, self._sized(first, _COARSEST))
        for number, plan in enumerate(plans, start=1):
            state = _zoomed(pictures, state, plan, len(plans) + 2 - number)
            if plan.starts > 2:
                density, strict = varied(state.density, state.strict, plan.depth)
                state = state._replace(density=density, strict=strict)
            side = _COARSEST * ((self.frame or 1) / _COARSEST) ** (number / (len(plans) + 1))
            state, _ = self._round(pictures, state, self._sized(plan, side))
        return state

    def _unconvinced(self, pictures: Pictures, single: State) -> Tensor:
        plan = TUNING.roll[1]
        patches = Patches.of(pictures.light, single.pitch, plan.side, plan.margin, plan.patches)
        sheared = shear(patches.bent(single.bend), single.density[:, :1])
        return (single.marks.score < TUNING.convincing) | (sheared > TUNING.shear)

    def _sized(self, plan: Round, side: float) -> Round:
        """For a small picture, with patches that are no larger than its `side` at that scale."""
        if self.frame is None:
            return plan
        plan = plan._replace(window=min(plan.window, 3 * self.frame // 4 + 1))
        side = max(min(side, self.frame), 2 * plan.window - 2 * plan.margin) + 2 * plan.margin
        # Its scales lie closer together, so fewer steps lead from one to the next.
        steps = round(TUNING.small_steps * plan.steps)
        return plan._replace(side=min(plan.side, fast_size(round(side))), steps=steps)

    def _poses(self, pictures: Pictures, single: State) -> State:
        """The poses before their last round, for as long as they promise to beat the kernel."""
        light, (first, second, third, _) = pictures.light, TUNING.roll
        short, length = light.size.amin(1), extent(single.density)[:, 0] * single.pitch
        # Roll shows from a hundred pixels a side, and best where the blur is a dozen long.
        pitch = (length / 9).clamp(short / 150, short / 100).maximum(light.oversampling)
        state = single._replace(pitch=pitch)
        state, _ = self._rolling(pictures, single, state, first)
        state, _ = self._rolling(pictures, single, _zoomed(pictures, state, second, 2), second)

        def onward(pictures: Pictures, single: State, state: State) -> State:
            return self._rolling(pictures, single, _zoomed(pictures, state, third, 1), third)[0]

        promising = (state.marks.variation > TUNING.variation) | (state.marks.lead > TUNING.lead)
        return branch(promising, onward, lambda *states: states[-1], pictures, single, state)

    def _rolling(
        self, pictures: Pictures, single: State, state: State, plan: Round
    ) -> tuple[State, Report]:
        """A round with roll. A coarse one also starts afresh from the single kernel."""
        kernel, density = (
            _at(_best(single), state.pitch, plan._replace(planes=1)).density,
            state.density,
        )
        if plan.starts > 1:
            fresh = without_roll(kernel, plan.planes)
            density = clipped(fresh if plan == TUNING.roll[0] else torch.cat([density, fresh], 1))
        strict = density.new_full(density.shape[:2], plan.depth > 1)
        starts = state._replace(density=density, strict=strict)
        new, report = self._round(pictures, starts, plan, kernel)
        if plan == TUNING.roll[0]:
            return new, report
        # The variation of one round is noisy.
        variation = new.marks.variation.lerp(state.marks.variation, 0.5)
        return new._replace(marks=new.marks._replace(variation=variation)), report

    def _field(self, pictures: Pictures, single: State, poses: State) -> Found:
        plan, size = TUNING.roll[-1], pictures.light.size[..., None]
        poses, report = self._rolling(pictures, single, _zoomed(pictures, poses, plan, 1), plan)
        # With room for the kernels of the corners.
        side = plan.window + 2 * plan.planes
        density = F.pad(poses.density, (plan.planes,) * 4)
        places = taps(CELLS, size) * (2 / CELLS) * size / size.norm(dim=1, keepdim=True)
        # About the mean angle, so that the picture stays upright.
        angles = taps(plan.planes, size)
        angles = angles - (density.detach().sum((3, 4)) @ angles)[..., None]
        kernels = Projection(places, angles, side)(density)
        kernels = normalised(kernels.transpose(1, 2)).view(-1, CELLS, CELLS, side, side)
        return _found(pictures, kernels, poses, report)

    def _unrolled(self, pictures: Pictures, single: State, poses: State) -> Found:
        """The search over the whole frame may have found a better kernel all the same."""
        flat = poses._replace(density=poses.density.sum(2, keepdim=True))
        return self._finished(
            0, pictures, either(poses.marks.lead > TUNING.lead, flat, _best(single))
        )

    def _finished(self, number: int, pictures: Pictures, state: State) -> Found:
        """Rounds with ever larger windows, from this one on, until each kernel is at full scale."""
        plan = self._sized(TUNING.finish[number], self.frame or 0)
        state, report = self._round(pictures, _zoomed(pictures, _best(state), plan, 1), plan)
        found = _found(pictures, state.density, state, report)
        if number + 1 == len(TUNING.finish) or (self.frame and 2 * plan.window > self.frame):
            return found
        return branch(
            state.pitch > pictures.light.oversampling,
            lambda pictures, state, _: self._finished(number + 1, pictures, state),
            lambda *states: states[-1],
            *(pictures, state, found),
        )

    def _round(
        self, pictures: Pictures, state: State, plan: Round, single: Tensor | tuple[()] = ()
    ) -> tuple[State, Report]:
        plan = plan._replace(steps=max(round(self.effort * plan.steps), 1), lights=self.lights)
        patches = Patches.of(pictures.light, state.pitch, plan.side, plan.margin, plan.patches)
        starts, strict = (x[:, : plan.starts] for x in (state.density, state.strict))
        limit, own = pictures.limit / state.pitch, patches.bent(state.bend)
        bounds = torch.lerp(*pictures.bounds.split(1, 2), state.bend.view(-1, 1, 1, 1, 1))
        given = Given(own, bounds, limit, starts, strict, state.streaked, single)
        if plan.depth:
            outcome = replayed(plan, partial(rounds.run, plan, None), given)
        else:
            outcome = rounds.run(plan, self.drive, given)
        density, strict, marks, streaked, report = outcome
        bend = state.bend
        # The curve shows best where the path is about twenty pixels long.
        if plan.depth == 1:
            kernels = Projection(patches.places, taps(plan.planes, bend), plan.window)(density)
            bend = bend_of(patches, kernels[:, 0], bend).clamp(0, 1)
        # Compression can drown a blur's mark at the fine scales, so a record only fades.
        record = marks.score.add(state.record, alpha=0.4).maximum(0.75 * state.record)
        return State(density, strict, marks, streaked, state.pitch, bend, record), report  # type: ignore[return-value]


def _best(state: State) -> State:
    return state._replace(density=state.density[:, :1], strict=state.strict[:, :1])


def _found(pictures: Pictures, kernels: Tensor, state: State, report: Report) -> Found:
    rolled = torch.full_like(state.pitch, kernels.shape[1] > 1, dtype=torch.bool)
    behind = pictures.has_subject()
    record = state.record.addcmul(state.streaked, state.marks.lead.relu())
    score, limit = state.marks.score, pictures.limit
    return Found(kernels, state.pitch, rolled, behind, score, record, limit, report)


def _zoomed(pictures: Pictures, state: State, plan: Round, rounds: int) -> State:
    """For the next round. So many `rounds` lead to full scale, if the blur fits their windows."""
    finest, length = pictures.light.oversampling, extent(state.density[:, :1].detach())[:, 0]
    fitting = TUNING.fill[plan.planes > 1] * plan.window / length
    pitch = state.pitch / fitting.clamp(*TUNING.zoom).minimum(
        (state.pitch / finest) ** (1 / rounds)
    )
    return _at(state, pitch.where(pitch > 1.1 * finest, finest), plan)


def _at(state: State, pitch: Tensor, plan: Round) -> State:
    density, zoom = state.density.detach(), state.pitch / pitch
    density = zoomed(density, zoom, middle(density), plan.window, plan.planes)
    return state._replace(density=density, pitch=pitch)
