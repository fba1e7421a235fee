"""Small steps by the package's own parts, raced against kornia's. The quicker one is used."""

import subprocess
import sys

import harness
import kornia
import torch

import torchdeblur as td
from torchdeblur.blind.islands import without_islands
from torchdeblur.core.pixels import closed, dilated, resize


def import_seconds() -> float:
    code = "import time, torch; t = time.time(); import kornia; print(time.time() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def main() -> None:
    device = harness.parser(__doc__).parse_args().device
    torch.manual_seed(0)
    x, square = torch.rand(1, 3, 512, 512, device=device), torch.ones(9, 9, device=device)
    taps, widths = td.operators.shake_kernel(31, batch=4).to(device), x.new_ones(1, 2)
    gaussian = td.operators.gaussian_kernel(7, widths[:, 0])
    jobs = {
        "Dilation, 9 px": (lambda: dilated(x, 9), lambda: kornia.morphology.dilation(x, square)),
        "Closing, 9 px": (lambda: closed(x, 9), lambda: kornia.morphology.closing(x, square)),
        "Antialiased halving": (
            lambda: resize(x, (256, 256)),
            lambda: kornia.geometry.resize(x, (256, 256), antialias=True),
        ),
        "Connected taps": (
            lambda: without_islands(taps, 0.03),
            lambda: kornia.contrib.connected_components((taps > 0).float(), 62),
        ),
        "Gaussian smoothing, 7 px": (
            lambda: td.operators.Blur(gaussian, x.shape[2:], "replicate")(x),
            lambda: kornia.filters.gaussian_blur2d(x, 7, widths, "replicate"),
        ),
    }
    times = ((job, harness.median_seconds(pair, device, 7)) for job, pair in jobs.items())
    rows = ([job, theirs / ours] for job, (ours, theirs) in times)
    harness.print_table(["Job", "kornia's time over ours"], rows)
    print(f"Importing kornia takes {import_seconds():.1f} s")


if __name__ == "__main__":
    main()
