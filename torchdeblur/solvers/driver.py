"""The one iteration loop. A method supplies a start, a step and, if it likes, a residual."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from math import isqrt
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .batch import along_batch, norm, ratio, readable

State = TypeVar("State", bound=tuple[Any, ...])
"""A tuple, usually named, of tensors with the batch first. Its first field is the iterate."""
Step = Callable[[State, int], State]
Residual = Callable[[State, State], Tensor]
Callback = Callable[[int, Tensor], object]


class Status(IntEnum):
    """Why the work on one image ended."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    DIVERGED = 2


class Report(NamedTuple):
    """How a run ended, with one entry for each member of the batch."""

    status: Tensor
    iterations: Tensor
    residual: Tensor


@dataclass(frozen=True)
class Loop:
    """How to run an iteration.

    Args:
        iterations: The most steps to take.
        tolerance: A member stops when its residual falls to this. With zero the count is fixed.
        callback: Called after each step with the number of steps taken and the iterate.
        checkpoint: Recompute steps in the backward pass, so that memory grows with the square
            root of their number.
        check_every: Steps between stopping tests, each of which waits for the device.
    """

    iterations: int
    tolerance: float = 0.0
    callback: Callback | None = None
    checkpoint: bool = False
    check_every: int = 5


def relative_change(previous: State, current: State) -> Tensor:
    size = torch.maximum(norm(current[0]), norm(previous[0]))
    return ratio(norm(current[0] - previous[0]), size)


def iterate(
    step: Step[State], state: State, loop: Loop, residual: Residual[State] = relative_change
) -> tuple[State, Report]:
    """Apply `step` until each member of the batch has converged, diverged or run out of steps.

    A member's result is set aside at the stopping test that it meets, so its neighbours cannot
    change it, and the steps in between pay nothing for the bookkeeping.

    Args:
        step: From the state and the number of steps taken to the next state.
        state: A tuple of tensors with the batch first. The first of them is the iterate.
        loop: How many steps to take, and when to stop early.
        residual: From the last two states to what the loop's tolerance bounds.

    Returns:
        The last state, and a report of each member's status, iterations and residual.
    """
    running = torch.ones(state[0].shape[0], dtype=torch.bool, device=state[0].device)
    report = Report(
        status=torch.full_like(running, Status.OUT_OF_ITERATIONS, dtype=torch.int64),
        iterations=torch.zeros_like(running, dtype=torch.int64),
        residual=torch.zeros_like(running, dtype=state[0].dtype),
    )
    kept: State | None = None

    def advance(state: State, first: int, last: int) -> tuple[State, State]:
        for index in range(first, last - 1):
            state = step(state, index)
        return state, step(state, last - 1)

    recompute = loop.checkpoint and torch.is_grad_enabled()
    stride = loop.check_every if loop.tolerance else max(loop.iterations, 1)
    if loop.callback is not None:
        stride = 1
    elif recompute and not loop.tolerance:
        stride = isqrt(stride)

    for first in range(0, loop.iterations, stride):
        done = min(first + stride, loop.iterations)
        if recompute:
            previous, state = checkpoint(advance, state, first, done, use_reentrant=False)
        else:
            previous, state = advance(state, first, done)
        if loop.callback is not None:
            loop.callback(done, _merge(running, state, kept)[0])
        if done < loop.iterations and not (loop.tolerance and done % loop.check_every == 0):
            continue
        with torch.no_grad():
            report = _judge(report, running, residual(previous, state), done, loop.tolerance)
        kept = _merge(running, state, kept)
        running = report.status == Status.OUT_OF_ITERATIONS.value
        if done < loop.iterations and readable(running):
            remaining = int(running.sum())
            if remaining == 0:
                break
            if remaining == len(running):
                kept = None
    return kept or state, report


def mapped(function: Callable[..., Tensor], *states: Any) -> Any:
    """`function` of the matching tensors of some states, as a state of the same type."""
    if isinstance(states[0], Tensor):
        return function(*states)
    if isinstance(states[0], dict):
        return {key: mapped(function, *(state[key] for state in states)) for key in states[0]}
    parts = [mapped(function, *fields) for fields in zip(*states, strict=True)]
    return tuple(parts) if type(states[0]) is tuple else type(states[0])(*parts)


def _merge(running: Tensor, state: State, kept: State | None) -> State:
    if kept is None:
        return state
    return mapped(lambda new, old: torch.where(along_batch(running, new), new, old), state, kept)


def _judge(
    report: Report, running: Tensor, residual: Tensor, done: int, tolerance: float
) -> Report:
    residual = residual.flatten()
    status = report.status.masked_fill(running & (residual <= tolerance), Status.CONVERGED)
    return Report(
        status=status.masked_fill(running & ~residual.isfinite(), Status.DIVERGED),
        iterations=report.iterations.masked_fill(running, done),
        residual=torch.where(running, residual, report.residual),
    )
