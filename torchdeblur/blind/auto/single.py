"""The search for one kernel, from nothing to a path about twenty pixels long.

Where it begins decides what it finds. From afar it sees a long blur, but a pattern that repeats
passes for one too. So a large picture joins the batch at three distances, and once more
without its crisp part if it has one. These lanes cost a GPU no further launches.
"""

import torch
from torch import Tensor

from ...core.branches import branch, either
from ...solvers.batch import readable
from ...solvers.driver import mapped
from .course import Course, State
from .pictures import Pictures
from .poses import entropy_gap
from .rounds import Marks
from .starts import blob, varied
from .tuning import TUNING, Round

_FIRST_WINDOW = 5.5
"""Pixels that a given window spans in the first round. A smaller one needs no coarser scale."""


@torch.no_grad()
def one_kernel(course: Course, pictures: Pictures, size: int | None) -> tuple[Pictures, State]:
    """The pictures, less any subject behind which the blur lies, and the best two kernels."""
    # A thumbnail reaches its full scale sooner.
    small = course.frame and TUNING.small[: max(course.frame.bit_length() - 5, 2)]
    *plans, last = small or TUNING.search
    light, count, crisp = pictures.light, len(pictures.limit), pictures.has_subject()
    short, finest = light.size.amin(1), light.oversampling
    if size and size < _FIRST_WINDOW:
        return pictures, _blobs(pictures, finest, plans[0])
    usual, far, near = (short / side for side in TUNING.coarsest)
    lanes = [(pictures, usual if size is None else usual.clamp_max(size / _FIRST_WINDOW))]
    if several := size is None and course.frame is None:
        lanes += [(pictures, far), (pictures, near.minimum(TUNING.nearest * finest))]
    rows = crisp.nonzero()[:, 0] if readable(crisp) else torch.arange(count, device=crisp.device)
    if len(rows):
        others, pitch = mapped(lambda x: x[rows], (pictures, (lanes[0][1] * lanes[-1][1]).sqrt()))
        lanes.append((others.without_subjects(), pitch))

    joined, pitch = mapped(lambda *x: torch.cat(x), *lanes)
    states = _climbed(course, joined, pitch, plans)
    state = mapped(lambda x: x[:count], states)
    if several:
        afar, nearer = (mapped(lambda x, n=n: x[n * count :][:count], states) for n in (1, 2))
        state = _likelier(pictures, _likelier(pictures, afar, state), nearer)
    if len(rows):
        behind = mapped(lambda x, y: x.index_copy(0, rows, y[-len(rows) :]), state, states)
        whole = state.marks.score.relu()
        better = (behind.marks.score > whole + TUNING.subject_lead) & (
            whole < 2 * TUNING.convincing
        )
        pictures = pictures._replace(subject=pictures.subject * better.view(-1, 1, 1, 1))
        pictures, state = pictures.without_subjects(), either(better, behind, state)
    state = _contested(course, pictures, state, course.sized(last, _side(course, plans, plans)), 2)
    if course.frame:
        return pictures, state

    def further(pictures: Pictures, state: State) -> State:
        for plan in TUNING.long:
            state = _contested(course, pictures, state, plan, 3)
        return state

    long = state.pitch > TUNING.zoom[1] * finest
    return pictures, branch(long, further, lambda _, state: state, pictures, state)


def _blobs(pictures: Pictures, pitch: Tensor, plan: Round) -> State:
    """A lenient one and a strict one."""
    pitch, nothing = pitch.maximum(pictures.light.oversampling), torch.zeros_like(pitch)
    starts = blob(pitch, plan.window).expand(-1, 2, -1, -1, -1)
    strict, marks = torch.stack([nothing, nothing + 1], 1), Marks(*[nothing] * 3)
    return State(starts, strict, marks, nothing, pitch, nothing + TUNING.bend, nothing)


def _climbed(course: Course, pictures: Pictures, pitch: Tensor, plans: list[Round]) -> State:
    first = course.sized(plans[0], _side(course, [], plans))
    state, _ = course(pictures, _blobs(pictures, pitch, plans[0]), first)
    for number in range(1, len(plans)):
        plan = course.sized(plans[number], _side(course, plans[:number], plans))
        state = _contested(course, pictures, state, plan, len(plans) + 2 - number)
    return state


def _side(course: Course, done: list[Round], plans: list[Round]) -> float:
    """That of a small picture after some of the rounds."""
    first = TUNING.coarsest[0]
    return first * ((course.frame or 1) / first) ** (len(done) / (len(plans) + 1))


def _contested(course: Course, pictures: Pictures, state: State, plan: Round, left: int) -> State:
    state = state.closer(pictures.light.oversampling, plan, left)
    if plan.starts > 2:
        density, strict = varied(state.density, state.strict, plan.depth)
        state = state._replace(density=density, strict=strict)
    return course(pictures, state, plan)[0]


def _likelier(pictures: Pictures, far: State, near: State) -> State:
    """Each was scored at its own scale, and the coarser that is, the more of the scene it fits."""

    def merit(state: State) -> Tensor:
        haze, scale = TUNING.lane_costs
        gap = entropy_gap(state.density[:, 0, 0])
        return state.marks.score.sub(gap, alpha=haze).sub(state.pitch.log(), alpha=scale)

    # Exact echoes score higher than any blur.
    light, (share, pixels) = pictures.light, TUNING.echoes
    suspect = far.length() > (share * light.size.amin(1)).minimum(pixels * light.oversampling)
    echoes = suspect & (near.marks.score > 1.6 * TUNING.convincing)
    return either(echoes | (merit(near) > merit(far)), near, far)
