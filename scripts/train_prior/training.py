"""The loop that trains any of the networks, and saves it every minute."""

import argparse
import math
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from optimiser import Optimiser
from torch import Tensor, nn

from torchdeblur.core import weights
from torchdeblur.core.devices import choose_device
from torchdeblur.files.atomic import created

_WARM_UP = 50


def _has_bfloat16(device: torch.device) -> bool:
    """In hardware. Where it is emulated, it is ten times slower than single precision."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


def add_machine(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="by default a GPU if there is one")
    parser.add_argument("--workers", type=int, default=0, help="processes that make pictures")
    parser.add_argument("--seed", type=int, default=0)


class Training:
    """It goes on from a saved state. The network's method named `heavy` may run in bfloat16."""

    def __init__(self, network: nn.Module, options: argparse.Namespace, heavy: str) -> None:
        self.options, self.device = options, choose_device(options.device, 0)
        self.ends = time.monotonic() + 60 * options.minutes
        self.network, self.state = network.to(self.device), options.weights.with_suffix(".state")
        self.optimiser = Optimiser(network)
        if self.state.exists():
            self.optimiser.load_state_dict(torch.load(self.state, self.device, weights_only=True))
        random.seed(options.seed + self.optimiser.updates)
        torch.manual_seed(options.seed + self.optimiser.updates)
        torch.backends.cudnn.benchmark = True
        if _has_bfloat16(self.device):
            quick = torch.autocast(self.device.type, torch.bfloat16)
            setattr(network, heavy, quick(getattr(network, heavy)))
        if options.compile:
            setattr(network, heavy, torch.compile(getattr(network, heavy), dynamic=False))

    @staticmethod
    def add_arguments(
        parser: argparse.ArgumentParser, updates: int, rate: float, batch: int
    ) -> None:
        add = parser.add_argument
        add("pictures", type=Path, help="a folder of sharp photographs")
        add("weights", type=Path, help="the file to write")
        add("--updates", type=int, default=updates)
        add("--minutes", type=float, default=math.inf, help="end in this time, if that is sooner")
        add("--rate", type=float, default=rate, help="an update's size, which falls to nothing")
        add("--start", type=Path, help="weights to go on from")
        add("--batch", type=int, default=batch, help="pictures in a pass")
        add("--compile", action="store_true", help="pays on a GPU, where the shapes are fixed")
        add("--credit", default=weights.CREDIT, help="whose pictures they are, for the file")
        add_machine(parser)

    def save(self, path: Path) -> None:
        with created(path, overwrite=True) as file:
            weights.save(self.optimiser.mean, file, self.options.credit)

    def run(
        self,
        lesson: Iterator[Tensor],
        rate: float,
        begin: int,
        end: int,
        passes: int = 1,
        after_each: Callable[[], None] = lambda: None,
    ) -> None:
        """The updates from `begin` to `end`, each on so many of the lesson's losses."""
        losses, began = [], time.monotonic()
        saved, is_last = began, not begin <= self.optimiser.updates < end
        while not is_last:
            now, spent = self.optimiser.updates, (time.monotonic() - began) / (self.ends - began)
            left = max(min((end - now) / (end - begin), 1 - spent), 0)
            is_last = now + 1 == end or time.monotonic() > self.ends
            for _ in range(passes):
                loss = next(lesson)
                (loss / passes).backward()
                losses.append(loss.detach())
            self.optimiser.step(rate * min((now - begin + 1) / _WARM_UP, 1, 1.5 * left))
            after_each()
            if time.monotonic() > saved + 60 or is_last:
                with created(self.state, overwrite=True) as file:
                    torch.save(self.optimiser.state_dict(), file)
                self.save(self.options.weights)
                print(f"update {now + 1}: loss {torch.stack(losses).mean():.3f}", flush=True)
                losses, saved = [], time.monotonic()
