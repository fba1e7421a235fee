"""The non-blind methods at their defaults: Levin's captures, a changing blur and a volume."""

from functools import partial
from pathlib import Path
from statistics import mean

import harness
import skimage.data
import tifffile
import torch

import torchdeblur as td
from torchdeblur.nonblind import METHODS
from torchdeblur.operators import SpaceVariantBlur, motion_kernel


def levin(folder: Path, methods: list[str], device: torch.device) -> None:
    cases = list(td.datasets.Levin(folder))

    def score(method, case):
        image, seconds = harness.timed(
            lambda: td.deconvolve(case.blurred.to(device), case.kernel, method), device
        )
        return -10 * float(td.metrics.aligned_mse(image.cpu(), case.sharp).log10()), seconds

    rows = (
        [m, *map(mean, zip(*harness.shared_map(partial(score, m), cases), strict=True))]
        for m in methods
    )
    harness.print_table(["Levin, true kernels", "PSNR, dB", "Seconds"], rows)


def space_variant(device: torch.device) -> None:
    sharp = torch.from_numpy(skimage.data.camera()).to(device)[None, None, ::2, ::2] / 255
    kernels = motion_kernel(15, 13.0, torch.linspace(0, 120, 9, device=device))[:, 0]
    grid, shape = kernels.unflatten(0, (3, 3)), sharp.shape[2:]
    image = SpaceVariantBlur(grid, shape, "reflect")(sharp)

    def score(blur, method):
        return float(td.metrics.psnr(td.deconvolve(image, blur, method), sharp))

    rows = (
        [m, max(score(kernel, m) for kernel in kernels), score(SpaceVariantBlur(grid, shape), m)]
        for m in ("rl", "rrrl", "variational")
    )
    harness.print_table(
        ["Turning motion, PSNR in dB", "Best single kernel", "Grid of kernels"], rows
    )


def bars(folder: Path, device: torch.device) -> None:
    data, kernel, truth = (
        torch.from_numpy(tifffile.imread(folder / f"{name}.tif")).float().to(device)
        for name in ("data", "kernel", "actual")
    )
    volumes = {"Input": data}
    for label, accelerate in [("RL, 100 iterations", False), ("The same, accelerated", True)]:
        volumes[label] = td.deconvolve(
            data, kernel, "rl", ndim=3, boundary="circular", iterations=100, accelerate=accelerate
        )
    rows = (
        [k, f"{torch.stack([v, truth]).flatten(1).corrcoef()[0, 1]:.3f}"]
        for k, v in volumes.items()
    )
    harness.print_table(["Bars", "Correlation with the truth"], rows)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument("--bars", type=Path, help="the folder of EPFL's bars volume")
    parser.add_argument("--method", nargs="*", default=list(METHODS))
    options = parser.parse_args()
    if options.levin:
        levin(options.levin, options.method, options.device)
    if options.bars:
        bars(options.bars, options.device)
    space_variant(options.device)
