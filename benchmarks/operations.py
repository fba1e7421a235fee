"""How many operations a call launches, views aside. On a GPU that bounds its speed."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import harness
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdeblur as td
from torchdeblur.blind.auto import l0
from torchdeblur.core.method import Method
from torchdeblur.nonblind.network import bands
from torchdeblur.operators import ducc


class Launches(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter[str]()

    def __torch_dispatch__(self, operation, _, arguments=(), named=None):
        self.counts[operation.overloadpacket.__name__] += not operation.is_view
        return operation(*arguments, **named or {})


def row(name: str, work: Callable[[], object]) -> list:
    with Launches() as launches:
        work()
    commonest = ", ".join(f"{name} {count}" for name, count in launches.counts.most_common(4))
    return [name, launches.counts.total(), commonest]


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    options = parser.parse_args()
    cases = td.datasets.Levin(options.levin)
    images = torch.stack([cases[n].blurred for n in range(8)]).to(options.device)
    # As on a GPU: torch's own FFTs, and nothing cut into parts for a CPU's cache.
    os.environ[ducc.VARIABLE] = "torch"
    Method.chunk_pixels = l0._PART = bands._PIXELS = 2**40
    works = {"One image": lambda: td.deblur(images[0]), "Eight blurs": lambda: td.deblur(images)}
    harness.print_table(["`deblur`", "Operations", "Commonest"], map(row, works, works.values()))
