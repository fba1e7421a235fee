"""From pictures to the line codes that they hold, where one text beats all others clearly."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.resampling import linear, taps
from ...solvers.driver import mapped
from ..result import Found
from ..warps import placed
from .digits import MODULES, modules_of, text_of
from .finding import HALF, ROWS, Spans, spans_in
from .fitting import Candidates, fitted, refined, trellis_of

_SPANS, _PATHS, _RIVALS = 8, 400, 12
"""Those tried in a picture, the strings tried for each fit, and the valid ones refitted."""
_EXPLAINED = 0.02
"""The most of a profile's variance that its code may leave."""
_LEAD = 1.8
"""The next best text must leave this many times as much."""
_DAMAGED = 1.1
"""Digits that fail their check may leave this many times less. Beyond it, the code is damaged."""


def read(pictures: Sequence[Tensor]) -> list[Found | None]:
    spans = mapped(lambda *x: torch.cat(x), *(spans_in(grey, _SPANS) for grey in pictures))
    fits = fitted(spans, len(pictures))
    count = len(fits.span) // len(pictures)
    return [
        _read(spans, mapped(lambda x, n=n: x[n : n + count], fits))
        for n in range(0, len(fits.span), count)
    ]


def _read(spans: Spans, fits: Candidates) -> Found | None:
    if not fits.misfit[0] < 2 * _EXPLAINED:
        return None
    paths = trellis_of(spans.profiles, fits)[0].runners_up(_PATHS)
    # Each fit's own best string joins in, whether or not it is valid.
    rows, texts = [], []
    for fit, strings in enumerate(paths.tolist()):
        valid = [n for n, states in enumerate(strings) if text_of(states)][:_RIVALS]
        rows += [(fit, n) for n in (0, *valid)]
        texts += [text_of(strings[n]) for n in (0, *valid)]
    fit, path = torch.tensor(rows, device=paths.device).T
    own = mapped(lambda x: x[fit], fits)._replace(states=paths[fit, path])
    for _ in range(4):
        own = refined(spans.profiles, own)
    misfits, least = own.misfit.nan_to_num(math.inf).tolist(), dict[str | None, int]()
    for n in sorted(range(len(texts)), key=misfits.__getitem__):
        least.setdefault(texts[n], n)
    ranked = [(text, n) for text, n in least.items() if text]
    if len(ranked) < 2:
        return None
    (text, best), (_, second) = ranked[:2]
    if misfits[best] > min(_EXPLAINED, misfits[second] / _LEAD, _DAMAGED * min(misfits)):
        return None
    return _found(text, mapped(lambda x: x[best], own), spans.warps[own.span[best]])


def _found(text: str, own: Candidates, warp: Tensor) -> Found:
    bars = F.pad(modules_of(own.states, warp).expand(50, -1), (11, 11, 4, 4))
    picture = F.interpolate(1 - bars[None, None], scale_factor=4)[0, 0]
    first, last = (float(own.places[0] + way * own.places[1]) - HALF for way in (-1, 1))
    top = -ROWS if first < last else ROWS
    corners = placed(
        warp[None], warp.new_tensor([[first, top], [last, top], [last, -top], [first, -top]])
    )[0]
    pitch = float((corners[1] - corners[0] + corners[2] - corners[3]).norm()) / (4 * MODULES)
    places = taps(len(own.kernel), warp) * pitch
    pixels = taps(math.ceil(len(places) * pitch) | 1, warp)
    kernel = linear((pixels[:, None] - places) / max(pitch, 1)) @ own.kernel
    name = "EAN-13" if len(text) == 13 else "UPC-A"
    return Found(text, name, picture, (kernel / kernel.sum())[None], corners.flip(1))
