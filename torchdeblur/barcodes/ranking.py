"""The best of the candidates that were fitted to each picture."""

from typing import Any

import torch

from ..solvers.driver import mapped


def best_of(candidates: Any, pictures: int, count: int) -> Any:
    """So many for each picture, by their `misfit`. Each has as many, and they lie together."""
    misfits = candidates.misfit.nan_to_num(torch.inf).view(pictures, -1)
    rows = misfits.topk(count, largest=False).indices
    rows = (rows + torch.arange(pictures, device=rows.device)[:, None] * misfits.shape[1]).flatten()
    return mapped(lambda x: x[rows], candidates)
