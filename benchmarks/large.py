"""The command's time and peak memory on a large photograph, and tiles against the whole."""

import tempfile
from pathlib import Path

import harness
import skimage.data
import torch
from torch import Tensor

import torchdeblur as td

KERNEL = td.operators.shake_kernel(27, generator=torch.Generator().manual_seed(0))


def photograph(height: int, width: int) -> Tensor:
    """The astronaut, shaken and laid side by side."""
    sharp = torch.from_numpy(skimage.data.astronaut()).movedim(-1, 0)[None] / 255
    shaken = td.operators.Blur(KERNEL, (512, 512), "circular")(sharp)
    shaken = (255 * (shaken + 0.005 * torch.randn_like(shaken))).round().clamp(0, 255).byte()
    return shaken[0].repeat(1, height // 512 + 1, width // 512 + 1)[:, :height, :width]


def command(height: int, width: int, device: torch.device) -> tuple[float, float]:
    """The seconds and the peak resident gigabytes of one blind run."""
    with tempfile.TemporaryDirectory() as folder:
        source, output = (str(Path(folder, name)) for name in ("in.jpg", "out.jpg"))
        td.files.write_image(source, photograph(height, width).movedim(0, -1).numpy())
        return harness.command([source, "-o", output], device)


if __name__ == "__main__":
    device = harness.parser(__doc__).parse_args().device
    small, large = command(1265, 1897, device), command(4000, 6000, device)
    rows = [["2.4", *small, 1.0], ["24", *large, large[0] / small[0]]]
    harness.print_table(["Megapixels", "Seconds", "Peak memory, GB", "Time over the first"], rows)
    image = photograph(800, 1000).to(device)
    pairs = {
        m: [td.deconvolve(image, KERNEL, m, memory=b) for b in (1e8, 1e12)]
        for m in ("auto", "rl", "wiener")
    }
    harness.print_table(
        ["Method", "Tiled against whole, dB"],
        ([m, td.metrics.psnr(*p, 255)] for m, p in pairs.items()),
    )
