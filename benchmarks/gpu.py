"""For the owner of a GPU: run the tests that compare it with the CPU, and time both.

It needs the `test` extra, and no data set.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import harness
import skimage.data
import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur.operators import shake_kernel

Work = tuple[str, Callable[..., Tensor], list[Tensor]]


def shaken(side: int, batch: int, channels: int) -> list[Tensor]:
    """Blurred pictures and their kernels, each another."""
    scene = torch.from_numpy(skimage.data.astronaut()).movedim(2, 0)[None, :channels] / 255
    scenes = torch.nn.functional.interpolate(scene, side, mode="bicubic").expand(batch, -1, -1, -1)
    kernels = torch.stack([shake_kernel(side // 24 | 1) for _ in range(batch)])[:, None]
    return [harness.observe(scenes, kernels, 0.005)[0], kernels]


def works(side: int) -> Iterator[Work]:
    for method in "rl", "tv", "learned", "auto":
        yield (
            f"`{method}`, {side}², colour",
            partial(td.deconvolve, method=method),
            shaken(side, 1, 3),
        )
    small = side // 4
    yield f"`rl`, 32 of {small}²", partial(td.deconvolve, method="rl"), shaken(small, 32, 1)
    volume = [torch.rand(small // 4, small, small), td.psf.gaussian((2, 1.5, 1.5))]
    yield f"`rl`, {small // 4} × {small}²", partial(td.deconvolve, method="rl", ndim=3), volume
    for batch in 1, 8:
        yield (
            f"`deblur`, {batch} of {small}²",
            lambda x, _: td.deblur(x).image,
            shaken(small, batch, 1),
        )


def race(
    name: str, work: Callable[..., Tensor], inputs: list[Tensor], device: torch.device
) -> list:
    runs = [partial(work, *(x.to(place) for x in inputs)) for place in ("cpu", device)]
    # These first runs also build the plans of the FFTs.
    expected, result = (run().cpu() for run in runs)
    agreement = -10 * (result - expected).square().mean().clamp_min(1e-12).log10()
    cpu, own = harness.median_seconds(runs, device)
    return [name, cpu, own, cpu / own, agreement]


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--side", type=int, default=1024, help="of the large pictures")
    parser.set_defaults(device="cuda")
    options = parser.parse_args()
    tests = [sys.executable, "-m", "pytest", "-q", "-n0", "-m", "cuda"]
    status = subprocess.run(tests, cwd=Path(__file__).parents[1]).returncode
    torch.manual_seed(0)
    header = ["Work", "CPU, s", f"{options.device}, s", "Ratio", "Agreement, dB"]
    with torch.inference_mode():
        harness.print_table(header, (race(*work, options.device) for work in works(options.side)))
    sys.exit(status)
