"""Muon for the filters and matrices, Adam for the rest, and a running mean of the weights."""

import copy
from collections import defaultdict

import torch
from torch import Tensor, nn

_SCHEDULE_RATE = 3.0
"""The schedule holds logarithms, which must move further than weights do."""
_MEMORY = 300
"""Updates over which the mean is taken."""
_MOMENTUM, _DECAY = 0.9, 0.03


def _orthogonal(matrices: Tensor) -> Tensor:
    """With their singular values brought near one, by Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonal(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-7)
    for _ in range(4):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class _Muon(torch.optim.Optimizer):
    """torch's takes no filters, and works in bfloat16, which many processors only emulate."""

    def __init__(self, filters: list[nn.Parameter]) -> None:
        super().__init__(filters, {"lr": 1.0})

    @torch.no_grad()
    def step(self) -> None:
        rate, alike = self.param_groups[0]["lr"], defaultdict(list)
        for weights in (p for p in self.param_groups[0]["params"] if p.grad is not None):
            if "momentum" not in self.state[weights]:
                self.state[weights]["momentum"] = torch.zeros_like(weights)
            alike[weights.shape].append(weights)
        # Those of one shape go together, since a GPU would wait for so many small launches.
        for shape, group in alike.items():
            slopes, momenta = [p.grad for p in group], [self.state[p]["momentum"] for p in group]
            torch._foreach_lerp_(momenta, slopes, 1 - _MOMENTUM)
            ahead = torch.stack(slopes).lerp(torch.stack(momenta), _MOMENTUM).flatten(2)
            # This gives the step the same mean square as Adam's.
            size = 0.2 * max(ahead.shape[1:]) ** 0.5
            directions = _orthogonal(ahead).reshape(-1, *shape).unbind()
            torch._foreach_mul_(group, 1 - rate * _DECAY)
            torch._foreach_add_(group, directions, alpha=-rate * size)


class Optimiser:
    """`mean` is the network to keep. `rate` is the step's size, which may change at any time."""

    def __init__(self, network: nn.Module) -> None:
        self.network, self.mean = network, copy.deepcopy(network).requires_grad_(False)
        others = {name: p for name, p in network.named_parameters() if p.ndim not in (2, 4)}
        schedule = [others.pop("schedule")] if "schedule" in others else []
        self.muon = _Muon([p for p in network.parameters() if p.ndim in (2, 4)])
        self.adam = torch.optim.Adam([{"params": [*others.values()]}, {"params": schedule}])
        self.updates = 0

    def step(self, rate: float) -> Tensor:
        """Apply the gradients, as zeros unless finite, and clear them. Gives their norm."""
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        # A test of the norm would make the host wait for a GPU.
        for slope in (p.grad for p in self.network.parameters() if p.grad is not None):
            slope.nan_to_num_(0, 0, 0)
        groups = *self.muon.param_groups, *self.adam.param_groups
        for group, factor in zip(groups, (1, 0.5, _SCHEDULE_RATE), strict=True):
            group["lr"] = rate * factor
        self.muon.step()
        self.adam.step()
        self.network.zero_grad()
        self.updates += 1
        share = 1 / min(1 + self.updates / 10, _MEMORY)
        latest = [p.detach() for p in self.network.parameters()]
        torch._foreach_lerp_(list(self.mean.parameters()), latest, share)
        return norm

    def _parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {name: getattr(self, name) for name in ("network", "mean", "muon", "adam")}

    def state_dict(self) -> dict:
        return {"updates": self.updates} | {k: v.state_dict() for k, v in self._parts().items()}

    def load_state_dict(self, state: dict) -> None:
        self.updates = state["updates"]
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
