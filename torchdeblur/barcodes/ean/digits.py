"""The patterns of EAN-13's digits (ISO/IEC 15420), and the likeliest digits of a blurred profile.

A profile has two samples to a module. A blur of under a digit's width mixes only neighbours, so the
squared error is a sum over digits and pairs of them, which Viterbi's algorithm minimises exactly.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

MODULES, QUIET, REACH = 95, 5, 9
"""Those of a code, those seen on each side of it, and the samples to each side of a blur."""
SAMPLES = 2 * (MODULES + 2 * QUIET)
_ODD = "0001101 0011001 0010011 0111101 0100011 0110001 0101111 0111011 0110111 0001011"
_PARITIES = "000000 001011 001101 001110 010011 011001 011100 010101 010110 011010".split()  # noqa: SIM905
_GUARDS = 0, 2, 46, 48, 92, 94
_STARTS = [3 + 7 * n + 5 * (n >= 6) for n in range(12)]


def _patterns(like: Tensor) -> Tensor:
    """`(30, 7)`, with one for a bar: the left half's odd and even digits, and the right's."""
    odd = like.new_tensor([[int(bit) for bit in word] for word in _ODD.split()])
    return torch.cat([odd, 1 - odd.flip(1), 1 - odd])


def modules_of(states: Tensor, like: Tensor) -> Tensor:
    """`(..., 95)`, for the places `(..., 12)` of the digits among the patterns."""
    left, right = _patterns(like)[states].flatten(-2).chunk(2, -1)
    edge, middle = (
        like.new_tensor(x).expand(*states.shape[:-1], -1) for x in ([1, 0, 1], [0, 1, 0, 1, 0])
    )
    return torch.cat([edge, left, middle, right, edge], -1)


def printed(modules: Tensor, margin: int) -> tuple[Tensor, Tensor]:
    """The samples of the bars, and what a spread of the ink adds at their edges."""
    bars = F.pad(modules.repeat_interleave(2, -1), (margin + 1,) * 2)
    edges = bars.diff().abs()
    return bars[..., 1:-1], (edges[..., 1:] + edges[..., :-1]) / 2


def text_of(states: list[int]) -> str | None:
    """If its parities and its check digit are right. A first zero is left off, as in UPC-A."""
    parities = "".join(str(state // 10) for state in states[:6])
    if parities not in _PARITIES:
        return None
    digits = [_PARITIES.index(parities), *(state % 10 for state in states)]
    is_right = (sum(digits) + 2 * sum(digits[1::2])) % 10 == 0
    return "".join(map(str, digits)).removeprefix("0") if is_right else None


class Trellis:
    """For profiles of darkness `(B, N, SAMPLES)`, under `B` kernels and spreads of the ink."""

    def __init__(self, darkness: Tensor, kernels: Tensor, spreads: Tensor) -> None:
        def seen(modules: Tensor, margin: int) -> Tensor:
            # Where two bars would meet they never do, so each can be spread alone.
            bars, edges = (x.unfold(-1, 2 * REACH + 1, 1) for x in printed(modules, margin + REACH))
            return (bars @ kernels.T + edges @ kernels.T * spreads).movedim(-1, 0)

        guards = darkness.new_zeros(1, MODULES)
        guards[:, _GUARDS] = 1
        shapes, rest = seen(_patterns(darkness), REACH + 1), darkness - seen(guards, 2 * QUIET)
        width, self.alone, self.pairs = shapes.shape[2], [], []
        for n, start in enumerate(_STARTS):
            own = shapes[:, :20] if n < 6 else shapes[:, 20:]
            window = rest.narrow(2, 2 * (start + QUIET) - REACH - 1, width)
            self.alone.append(own.square().sum(2)[..., None] - 2 * own @ window.mT)
            if n:
                last, shift = shapes[:, :20] if n < 7 else own, 2 * (start - _STARTS[n - 1])
                self.pairs.append(2 * last[..., shift:] @ own[..., :-shift].mT)

    def best(self) -> Tensor:
        """The states `(B, N, 12)`."""
        costs = self.alone[:1]
        for alone, pair in zip(self.alone[1:], self.pairs, strict=True):
            costs.append((costs[-1][:, :, None] + pair[..., None]).amin(1) + alone)
        states = [costs[-1].argmin(1)]
        for cost, pair in zip(costs[-2::-1], self.pairs[::-1], strict=True):
            states.append((cost + pair.take_along_dim(states[-1][:, None], 2)).argmin(1))
        return self._numbered(torch.stack(states[::-1], 2))

    def runners_up(self, count: int) -> Tensor:
        """`(B, count, 12)`: those of the least errors for the first profile, exactly."""
        ahead = [torch.zeros_like(self.alone[-1][..., 0])]
        for alone, pair in zip(self.alone[:0:-1], self.pairs[::-1], strict=True):
            ahead.insert(0, (pair + (alone[..., 0] + ahead[0])[:, None]).amin(2))
        costs = self.alone[0][..., 0]
        paths = torch.arange(20, device=costs.device).expand_as(costs)[..., None]
        for alone, pair, rest in zip(self.alone[1:], self.pairs, ahead[1:], strict=True):
            costs = costs[..., None] + pair.take_along_dim(paths[..., -1:], 1) + alone.mT[:, :1]
            totals, width = (costs + rest[:, None]).flatten(1), costs.shape[2]
            kept = totals.topk(min(count, totals.shape[1]), largest=False).indices[..., None]
            paths = torch.cat([paths.take_along_dim(kept // width, 1), kept % width], 2)
            costs = costs.flatten(1).gather(1, kept[..., 0])
        return self._numbered(paths)

    @staticmethod
    def _numbered(states: Tensor) -> Tensor:
        return states + 20 * (torch.arange(12, device=states.device) >= 6)
