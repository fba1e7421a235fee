"""For the owner of a GPU: run the tests that compare it with the CPU, and time both.

It needs the `test` extra, and no data set.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import harness
import skimage.data
import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur.core import graphs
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


def on_one_core(job: Work) -> tuple[Tensor, float]:
    torch.set_num_threads(1)
    with torch.inference_mode():
        return harness.timed(partial(job[1], *job[2]), torch.device("cpu"))


@torch.inference_mode()
def race(job: Work, expected: Tensor, cpu: float, device: torch.device) -> list:
    name, work, inputs = job
    own = partial(work, *(x.to(device) for x in inputs))
    # The first run also builds the plans of the FFTs.
    result, first = harness.timed(own, device)
    agreement = -10 * (result.cpu() - expected).square().mean().clamp_min(1e-12).log10()
    (seconds,) = harness.median_seconds([own], device)
    peak, replayed = "", ""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        own()
        peak = torch.cuda.max_memory_allocated(device) / 1e9
        if work is blind:
            with patch.dict(os.environ, {graphs.VARIABLE: "1"}):
                replayed = round(1e3 * harness.median_seconds([own], device)[0])
    times = round(1e3 * first), round(1e3 * seconds), replayed
    return [name, cpu, *times, round(cpu / seconds), peak, round(float(agreement))]


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--side", type=int, default=1024, help="of the large pictures")
    parser.add_argument("--batch", type=int, default=64, help="the count of the small ones")
    parser.set_defaults(device="cuda")
    options, helpers = parser.parse_args(), max((os.cpu_count() or 1) // 4, 1)
    tests = [sys.executable, "-m", "pytest", "-q", f"-n{helpers}", "tests/test_cuda.py"]
    status = subprocess.run(tests, cwd=Path(__file__).parents[1]).returncode
    torch.manual_seed(0)
    jobs = list(works(options.side, options.batch))
    with torch.multiprocessing.get_context("spawn").Pool(helpers) as pool:
        # The longest come last.
        references = pool.map(on_one_core, jobs[::-1], 1)[::-1]
    header = ["Work", "One core, s", "First call, ms", f"{options.device}, ms", "With graphs, ms"]
    rows = (race(job, *own, options.device) for job, own in zip(jobs, references, strict=True))
    harness.print_table([*header, "Ratio", "Peak, GB", "Agreement, dB"], rows)
    sys.exit(status)
