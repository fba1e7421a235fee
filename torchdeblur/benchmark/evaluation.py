"""Runs each method on each case, and scores what it gives."""

import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from ..core.devices import own_device
from ..core.ranks import own_share, shared_map
from ..datasets import Sample
from .entrants import Answer, answer, resolved
from .journal import Journal, digest
from .protocols import Protocol, protocol_for, registered_error, truths
from .table import Row, Table

_INPUT, _TRUE = "input", "true kernel"


def evaluate(
    methods: Mapping[str, Any] | Sequence[Any],
    data: Sequence[Sample],
    *,
    output: str | PathLike[str] | None = None,
    device: str | torch.device = "cpu",
    kernel_size: int | None = None,
    only: Sequence[str] = (),
) -> Table:
    """Score methods on a data set, by its own protocol.

    A kernel is scored by the picture that the set's fixed restoration makes with it, and an image
    as it is. Under `torchrun` the ranks share the cases, and each gets the whole table.

    Args:
        methods: By their labels. Each is a function of the blurred tensor `(C, H, W)` that gives a
            kernel, an image or both; a function of that and the true kernel; a torch module, which
            gets a batch; a name such as `"auto"` or `"mapk:prior=gaussian"`; `"module:function"`;
            or the path of saved results, as a `.npz` archive or a folder with the cases' names.
        data: `Levin`, `Sun`, `Kohler` or `Pairs`; or any sequence of `Sample`s, as pairs.
        output: A folder for the tables, the plot and the journal by which a run resumes.
        device: Where the methods run. Under `torchrun`, `"cuda"` is each rank's own.
        kernel_size: The window of our estimators. By default 31 on Levin's and Sun's sets; zero
            lets them choose.
        only: Take the cases whose names end in one of these.
    """
    if not isinstance(methods, Mapping):
        methods = {getattr(own, "__name__", str(own)): own for own in methods}
    if taken := {_INPUT, _TRUE} & set(methods):
        raise ValueError(f"the label {taken.pop()!r} is that of a row of reference")
    protocol, place = protocol_for(data), own_device(str(device))
    size = protocol.kernel_size if kernel_size is None else kernel_size or None
    entrants = {_INPUT: _INPUT, _TRUE: _TRUE} | {str(k): resolved(v) for k, v in methods.items()}
    marks = {
        k: digest(v, protocol.name, size, place.type) if output else "" for k, v in entrants.items()
    }
    journal = Journal(None if output is None else Path(output))

    def rows_of(index: int) -> list[Row]:
        case, rows = data[index], {}
        if only and not case.name.endswith(tuple(only)):
            return []
        frames = list(truths(data, index, case))
        mark = digest(case, frames) if output else ""

        def scores(label: str) -> Row:
            start, found = time.perf_counter(), Answer(case.blurred, None)
            if label in (_INPUT, _TRUE):
                return _scored(
                    found if label == _INPUT else Answer(None, case.kernel),
                    case,
                    frames,
                    protocol,
                    place,
                )
            try:
                with (
                    torch.no_grad()
                    if isinstance(entrants[label], torch.nn.Module)
                    else torch.enable_grad()
                ):
                    found = answer(entrants[label], case, size, place)
            except Exception as error:
                error.add_note(f"That was {label} on {case.name}.")
                raise
            seconds = (
                {}
                if isinstance(entrants[label], Path)
                else {"seconds": time.perf_counter() - start}
            )
            return _scored(found, case, frames, protocol, place) | seconds

        for label in (label for label in entrants if label != _TRUE):
            rows[label] = journal.row(marks[label], mark, partial(scores, label))
        if case.kernel is not None and any("kernel_psnr" in row for row in rows.values()):
            true = journal.row(marks[_TRUE], mark, partial(scores, _TRUE))
            rows = {_INPUT: rows[_INPUT], _TRUE: true} | rows
            for label, row in rows.items():
                if "kernel_psnr" in row:
                    rows[label] = row | {
                        "error_ratio": 10 ** ((true["kernel_psnr"] - row["kernel_psnr"]) / 10)
                    }
        return [{"method": label, "case": case.name} | row for label, row in rows.items() if row]

    rows = [row for own in shared_map(rows_of, range(len(data))) for row in own]
    if not rows:
        raise ValueError("there is no such case, or nothing in it to score against")
    table = Table(protocol.name, sorted(rows, key=lambda row: list(entrants).index(row["method"])))
    if output is not None and own_share(None)[0] == 0:
        table.save(output)
    return table


@torch.no_grad()
def _scored(
    found: Answer, case: Sample, frames: list[Tensor], protocol: Protocol, device: torch.device
) -> Row:
    def decibels(image: Tensor, error: Any = protocol.error) -> float:
        return -10 * math.log10(min(error(image, frame) for frame in frames) + 1e-20)

    row = {}
    if found.kernel is not None and case.kernel is not None:
        row["similarity"] = float(metrics.kernel_similarity(found.kernel, case.kernel))
    if found.kernel is not None and frames and (case.kernel is not None or found.image is None):
        row["kernel_psnr"] = decibels(
            protocol.restore(case.blurred.to(device), found.kernel.to(device)).cpu()
        )
    if found.image is not None and frames:
        row["psnr"] = decibels(found.image)
        if protocol.name == "pairs" and min(found.image.shape[1:]) >= 48:
            row["ssim"] = float(metrics.ssim(found.image.clamp(0, 1), frames[0]))
            row["registered_psnr"] = decibels(found.image, registered_error)
    return row
