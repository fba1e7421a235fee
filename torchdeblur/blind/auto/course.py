"""The course from round to round: each picture zooms in as far as its path allows."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ...core.graphs import replayed
from ...core.resampling import taps
from ...operators.fourier import fast_size
from ...regions.curve import bend_of
from ...regions.patches import Patches
from ...solvers.driver import Report
from . import rounds
from .pictures import Pictures
from .poses import Projection, extent, middle, zoomed
from .rounds import Driver, Given, Marks
from .tuning import TUNING, Round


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

    def best(self) -> "State":
        return self._replace(density=self.density[:, :1], strict=self.strict[:, :1])

    def length(self) -> Tensor:
        """The best path's, in the picture's pixels."""
        return extent(self.density[:, :1].detach())[:, 0] * self.pitch

    def at(self, pitch: Tensor, plan: Round) -> "State":
        density = self.density.detach()
        density = zoomed(density, self.pitch / pitch, middle(density), plan.window, plan.planes)
        return self._replace(density=density, pitch=pitch)

    def closer(self, finest: Tensor, plan: Round, rounds: int) -> "State":
        """For the next round. So many `rounds` lead to the `finest` pitch, if the path fits."""
        fitting = TUNING.fill[plan.planes > 1] * plan.window * self.pitch / self.length()
        zoom = fitting.clamp(*TUNING.zoom).minimum((self.pitch / finest) ** (1 / rounds))
        pitch = self.pitch / zoom
        return self.at(pitch.where(pitch > 1.1 * finest, finest), plan)


@dataclass(frozen=True)
class Course:
    """Runs rounds.

    Attributes:
        frame: If the pictures are small, the side of a square that holds them.
        effort: The factor on each round's steps.
        lights: Whether any picture has saturated ones.
        drive: Runs the alternations of the last rounds, of which some are differentiated.
    """

    frame: int | None
    effort: float
    lights: bool
    drive: Driver

    def __call__(
        self, pictures: Pictures, state: State, plan: Round, single: Tensor | tuple[()] = ()
    ) -> tuple[State, Report]:
        plan = self.paced(plan)
        patches = Patches.of(pictures.light, state.pitch, plan.side, plan.margin, plan.patches)
        starts, strict = (x[:, : plan.starts] for x in (state.density, state.strict))
        seen = patches.bent(state.bend), pictures.bounded(state.bend), pictures.limit / state.pitch
        given = Given(*seen, state.bend, starts, strict, state.streaked, single)
        if plan.depth:
            outcome = replayed(plan, partial(rounds.run, plan, None), given)
        else:
            outcome = rounds.run(plan, self.drive, given)
        density, strict, marks, streaked, report = outcome
        bend = state.bend
        # The curve shows best where the path is about twenty pixels long.
        if plan.depth == 1:
            projection = Projection(patches.places, taps(plan.planes, bend), plan.window)
            bend = bend_of(patches, projection(density)[:, 0], bend).clamp(0, 1)
        # Compression can drown a blur's mark at the fine scales, so a record only fades.
        record = marks.score.add(state.record, alpha=0.4).maximum(0.75 * state.record)
        return State(density, strict, marks, streaked, state.pitch, bend, record), report  # type: ignore[return-value]

    def paced(self, plan: Round) -> Round:
        return plan._replace(steps=max(round(self.effort * plan.steps), 1), lights=self.lights)

    def sized(self, plan: Round, side: float) -> Round:
        """For a small picture, with patches that are no larger than its `side` at that scale."""
        if self.frame is None:
            return plan
        plan = plan._replace(window=min(plan.window, 3 * self.frame // 4 + 1))
        side = max(min(side, self.frame), 2 * plan.window - 2 * plan.margin) + 2 * plan.margin

        return plan._replace(side=min(plan.side, fast_size(round(side))))
