"""Thin lines that an editor or a scanner drew along the frame, after the blur."""

import torch
from torch import Tensor

_LINES = 4
_LEAST_STEP, _RATIO = 0.02, 4
"""Along most of a rim the picture steps by this share of its range, and inside it far less."""


def rims(images: Tensor, span: Tensor) -> Tensor:
    """Where they are, as `(B, 1, ...)`. `span` is each image's range of values."""
    if images.ndim != 4 or min(images.shape[2:]) < 16 * _LINES:
        return torch.zeros_like(images[:, :1], dtype=torch.bool)
    return _rows(images.detach(), span) | _rows(images.detach().mT, span).mT


def _rows(images: Tensor, span: Tensor) -> Tensor:
    def depth(lines: Tensor) -> Tensor:
        steps = lines.diff(dim=2).abs().mean(1, keepdim=True)
        steps = steps.sort(3).values[..., steps.shape[3] // 2, None]
        outer, inner = steps[:, :, :_LINES], steps[:, :, 2:]
        drawn = (outer > _LEAST_STEP * span) & (outer > _RATIO * inner)
        return (drawn * (rows[:_LINES] + 1)).amax(2, keepdim=True)

    rows, ends = torch.arange(images.shape[2], device=images.device)[:, None], _LINES + 3
    top, bottom = depth(images[:, :, :ends]), depth(images[:, :, -ends:].flip(2))
    return (rows < top) | (rows >= len(rows) - bottom)
