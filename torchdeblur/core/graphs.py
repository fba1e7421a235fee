"""Stretches of fixed shape as CUDA graphs, each of which costs the host a single launch.

This has not run on a GPU, so it is off unless `TORCHDEBLUR_GRAPHS` is 1.
"""

import os
from collections.abc import Callable, Hashable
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
"""Each holds on to its working memory."""
_graphs: dict[Hashable, tuple[torch.cuda.CUDAGraph, Any, Any]] = {}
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
    mode = torch.is_inference_mode_enabled()
    key = name, first.device, mode, *((x.shape, x.dtype) for x in tensors)
    with _lock, torch.cuda.device(first.device):
        entry = _graphs.pop(key, None) or _captured(work, state)
        _graphs[key] = graph, inputs, outputs = entry
        if len(_graphs) > _MOST_GRAPHS:
            del _graphs[next(iter(_graphs))]
        mapped(Tensor.copy_, inputs, state)
        graph.replay()
        return mapped(Tensor.clone, outputs)


def _wanted() -> bool:
    return one_of(VARIABLE, os.environ.get(VARIABLE) or "0", ["0", "1"]) == "1"


def _captured(work: Callable[[S], T], state: S) -> tuple[torch.cuda.CUDAGraph, S, T]:
    inputs, graph, stream = mapped(Tensor.clone, state), torch.cuda.CUDAGraph(), torch.cuda.Stream()
    # A first run plans the FFTs, which cannot be done during a capture.
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        work(inputs)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
        outputs = work(inputs)
    return graph, inputs, outputs
