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


def shaken(shape: tuple[int, int], batch: int, channels: int, blur: int) -> list[Tensor]:
    """Blurred pictures and their kernels, each another."""
    scene = torch.from_numpy(skimage.data.astronaut()).movedim(2, 0)[None, :channels] / 255
    scenes = torch.nn.functional.interpolate(scene, shape, mode="bicubic").expand(batch, -1, -1, -1)
    kernels = shake_kernel(blur | 1, batch=batch)
    return [harness.observe(scenes, kernels, 0.005)[0], kernels]


def blind(images: Tensor, _: Tensor) -> Tensor:
    return td.deblur(images).image


def works(side: int, batch: int) -> Iterator[Work]:
    large, small = (side, side), (side // 4 - 1,) * 2
    for method in "rl", "tv", "learned", "auto":
        known = partial(td.deconvolve, method=method)
        yield f"`{method}`, {side}², colour", known, shaken(large, 1, 3, side // 24)
    rl, depth = partial(td.deconvolve, method="rl"), side // 16
    yield f"`rl`, {batch} of {small[0]}²", rl, shaken(small, batch, 1, side // 48)
    volume = [torch.rand(depth, *small), td.psf.gaussian((2, 1.5, 1.5))]
    yield f"`rl`, {depth} × {small[0]}²", partial(rl, ndim=3), volume
    for count in 1, batch:
        yield f"`deblur`, {count} of {small[0]}²", blind, shaken(small, count, 1, side // 48)
    yield f"`deblur`, {side}², a blur of {side // 7}", blind, shaken(large, 1, 3, side // 7)
    huge = 3 * side, 4 * side
    yield f"`deblur`, {huge[0]} × {huge[1]}", blind, shaken(huge, 1, 3, side // 16)


def race(
    name: str, work: Callable[..., Tensor], inputs: list[Tensor], device: torch.device
) -> list:
    """Against one core of the CPU."""
    own, module = partial(work, *(x.to(device) for x in inputs)), torch.get_device_module(device)
    expected, cpu = harness.timed(partial(work, *inputs), torch.device("cpu"))
    # This first run also builds the plans of the FFTs.
    agreement = -10 * (own().cpu() - expected).square().mean().clamp_min(1e-12).log10()
    if device.type == "cuda":
        module.reset_peak_memory_stats(device)
    _, seconds = harness.timed(own, device)
    peak = module.max_memory_allocated(device) / 1e9 if device.type == "cuda" else ""
    images = inputs[0] if inputs[0].ndim == 4 else inputs[0][None, None]
    throughput = len(images) / seconds, images[:, 0].numel() / 1e6 / seconds
    return [name, cpu, seconds, cpu / seconds, *throughput, peak, agreement]


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--side", type=int, default=1024, help="of the large pictures")
    parser.add_argument("--batch", type=int, default=64, help="the count of the small ones")
    parser.set_defaults(device="cuda")
    options = parser.parse_args()
    tests = [sys.executable, "-m", "pytest", "-q", "-n0", "-m", "cuda"]
    status = subprocess.run(tests, cwd=Path(__file__).parents[1]).returncode
    torch.manual_seed(0)
    torch.set_num_threads(1)
    header = ["Work", "One core, s", f"{options.device}, s", "Ratio", "Images/s", "Megapixels/s"]
    header += ["Peak, GB", "Agreement, dB"]
    with torch.inference_mode():
        rows = (race(*work, options.device) for work in works(options.side, options.batch))
        harness.print_table(header, rows)
    sys.exit(status)
