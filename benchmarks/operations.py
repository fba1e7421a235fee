"""What `deblur` asks of a GPU's host: launches, which bound its speed, and waits for the device."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import camera
import harness
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdeblur as td
from torchdeblur.core import cache
from torchdeblur.operators import ducc

READS = {"_local_scalar_dense", "equal", "nonzero", "_unique2", "unique_dim", "tolist"}


class Launches(TorchDispatchMode):
    """Counts the operations other than views, by name."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter[str]()

    def __torch_dispatch__(self, operation, _, arguments=(), named=None):
        self.counts[operation.overloadpacket.__name__] += not operation.is_view
        return operation(*arguments, **named or {})


def counted(work: Callable[[], object]) -> tuple[int, int]:
    """The launches and the reads."""
    launches, tolist = Launches(), torch.Tensor.tolist

    def listed(x: torch.Tensor) -> list:
        # It reads values without passing the dispatcher.
        launches.counts["tolist"] += 1
        return tolist(x)

    with torch.no_grad(), launches, patch.object(torch.Tensor, "tolist", listed):
        work()
    return launches.counts.total(), sum(launches.counts[name] for name in READS)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument("pictures", type=Path, help="a folder of sharp pictures")
    options = parser.parse_args()
    os.environ.update({ducc.VARIABLE: "torch", cache.VARIABLE: "0"})
    levin = torch.stack([case.blurred for case in td.datasets.Levin(options.levin)])
    paths = sorted(options.pictures.glob("*.png"))
    trials = [camera.TRIALS[name] for name in ("All four", "Plain", "Roll", "Lights")] * 2
    shots = enumerate(zip(trials, paths, strict=False))
    photographs = torch.cat([t.shoot(harness.read_picture(p), n, 448)[0] for n, (t, p) in shots])
    batches = {"One of Levin's": levin[3:4], "All 32": levin}
    batches |= {"One photograph": photographs[:1], "Eight": photographs}
    rows = (
        [name, *counted(lambda x=images: td.deblur(x.to(options.device)))]
        for name, images in batches.items()
    )
    harness.print_table(["`deblur`", "Launches", "Reads"], rows)
