"""Muon for the convolutions, Adam for the rest, and a running mean of the weights."""

import copy

import torch
from torch import Tensor, nn

from torchdeblur.nonblind.network.unet import Network

_SCHEDULE_RATE = 3.0
"""The schedule holds logarithms, which must move further than weights do."""
_MEMORY = 300
"""Updates over which the mean is taken."""


class Optimiser:
    """`mean` is the network to keep. `rate` is the step's size, which may change at any time."""

    def __init__(self, network: Network) -> None:
        self.network, self.mean = network, copy.deepcopy(network).requires_grad_(False)
        self.filters = [p for p in network.parameters() if p.ndim == 4]
        # Muon takes matrices. These share the filters' storage.
        self.matrices = [nn.Parameter(p.data.view(len(p), -1)) for p in self.filters]
        others = [p for p in network.parameters() if p.ndim != 4 and p is not network.schedule]
        self.muon = torch.optim.Muon(
            self.matrices, 1, 0.03, momentum=0.9, ns_steps=4, adjust_lr_fn="match_rms_adamw"
        )
        self.adam = torch.optim.Adam([{"params": others}, {"params": [network.schedule]}])
        self.updates = 0

    def step(self, rate: float) -> Tensor:
        """Apply the gradients, unless they are not finite, and clear them. Gives their norm."""
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        if norm.isfinite():
            groups = *self.muon.param_groups, *self.adam.param_groups
            for group, factor in zip(groups, (1, 0.5, _SCHEDULE_RATE), strict=True):
                group["lr"] = rate * factor
            for matrix, weights in zip(self.matrices, self.filters, strict=True):
                matrix.grad = None if weights.grad is None else weights.grad.reshape(matrix.shape)
            self.muon.step()
            self.adam.step()
        self.network.zero_grad()
        self.updates += 1
        share = 1 / min(1 + self.updates / 10, _MEMORY)
        for mean, weights in zip(self.mean.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(weights.detach(), share)
        return norm

    def _parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {name: getattr(self, name) for name in ("network", "mean", "muon", "adam")}

    def state_dict(self) -> dict:
        return {"updates": self.updates} | {k: v.state_dict() for k, v in self._parts().items()}

    def load_state_dict(self, state: dict) -> None:
        self.updates = state["updates"]
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
