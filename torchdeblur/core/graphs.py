"""Stretches of fixed shape as CUDA graphs, each of which costs the host a single launch.

They hold memory, and pay only if shapes recur, so they are off unless `TORCHDEBLUR_GRAPHS` is 1.
"""

import os
from collections.abc import Callable, Hashable
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..solvers.batch import readable
from ..solvers.driver import mapped
from .names import one_of

S = TypeVar("S")
T = TypeVar("T")

VARIABLE = "TORCHDEBLUR_GRAPHS"
_MOST_GRAPHS = 32
_graphs: dict[tuple, tuple[torch.cuda.CUDAGraph, Any, Any]] = {}
_lock = Lock()


def replayed(name: Hashable, work: Callable[[S], T], state: S) -> T:
    """`work` on a state of tensors. It must depend on nothing but those and its `name`.

    It may neither read values nor copy from the host, and it gets no gradient.
    """
    tensors: list[Tensor] = []
    mapped(lambda x: tensors.append(x) or x, state)  # type: ignore[func-returns-value]
    first = tensors[0]
    if not (readable(first) and first.is_cuda) or torch.is_grad_enabled() or not _wanted():
        return work(state)
    plans = torch.backends.cuda.cufft_plan_cache[first.device]
    if plans.size >= plans.max_size:
        # Torch now destroys old plans of FFTs, which a graph would go on using.
        with _lock:
            _graphs.clear()
        return work(state)
    # Graphs share their memory, so one stream must keep them in turn.
    if torch.cuda.current_stream(first.device) != torch.cuda.default_stream(first.device):
        return work(state)
    mode = torch.is_inference_mode_enabled()
    key = first.device, name, mode, *((x.shape, x.dtype) for x in tensors)
    with _lock, torch.cuda.device(first.device):
        entry = _graphs.pop(key, None) or _captured(work, state, first.device)
        _graphs[key] = graph, inputs, outputs = entry
        if len(_graphs) > _MOST_GRAPHS:
            del _graphs[next(iter(_graphs))]
        mapped(Tensor.copy_, inputs, state)
        graph.replay()
        return mapped(Tensor.clone, outputs)


def _wanted() -> bool:
    return one_of(VARIABLE, os.environ.get(VARIABLE) or "0", ["0", "1"]) == "1"


@cache
def _stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


def _captured(
    work: Callable[[S], T], state: S, device: torch.device
) -> tuple[torch.cuda.CUDAGraph, S, T]:
    inputs, graph, stream = mapped(Tensor.clone, state), torch.cuda.CUDAGraph(), _stream(device)
    # Results are copied out at once, so all the graphs of a device can work in the same memory.
    pool = next((own.pool() for key, (own, _, _) in _graphs.items() if key[0] == device), None)
    # A first run plans the FFTs, which cannot be done during a capture.
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        work(inputs)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph, pool, stream, capture_error_mode="thread_local"):
        outputs = work(inputs)
    return graph, inputs, outputs
