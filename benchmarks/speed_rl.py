"""Richardson-Lucy's speed beside the peers', with each of our FFT back ends.

All sides have the same threads and single precision, and take 30 steps. A ratio is the other
side's time over ours. Those that pad meet a scene that goes on beyond the frame, and those that
model a circular blur meet that.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial

import harness
import peers
import skimage.data
import torch
import torch.nn.functional as F
from torch import Tensor

import torchdeblur as td
from torchdeblur.operators import Blur, ducc, shake_kernel

STEPS = 30
BACK_ENDS = "torch", "ducc0"
Peer = Callable[[Tensor, Tensor, int], Callable[[], Tensor]]


def ours(back_end: str, image: Tensor, kernel: Tensor, boundary: str) -> Tensor:
    os.environ[ducc.VARIABLE] = back_end
    ducc.library.cache_clear()
    return td.deconvolve(image, kernel, "rl", iterations=STEPS, boundary=boundary, ndim=kernel.ndim)


def scene(shape: tuple[int, ...]) -> Tensor:
    """The cameraman, or a volume of glowing blobs."""
    if len(shape) == 3:
        return 0.01 + F.interpolate(torch.rand(1, 1, 16, 64, 64) ** 30, shape, mode="trilinear")
    camera = torch.from_numpy(skimage.data.camera())[None, None] / 255
    return F.interpolate(camera, shape, mode="bilinear", antialias=True)


def race(
    shape: tuple[int, ...], kernel: Tensor, boundary: str, others: dict[str, Peer]
) -> Iterator[list]:
    blur = Blur(kernel, shape, boundary)
    sharp = scene(blur.input_shape).to(kernel)
    image, truth = blur(sharp), blur.visible(sharp)
    image = (image + 0.001 * torch.randn_like(image)).clamp_min(1e-3)
    sides = [partial(ours, back_end, image, kernel, boundary) for back_end in BACK_ENDS]
    sides += [peer(image, kernel, STEPS) for peer in others.values()]
    errors = ((side().to(truth) - truth).square().mean() for side in sides)
    decibels = [-10 * float(error.log10()) for error in errors]
    seconds = harness.median_seconds(sides, kernel.device, 5 if len(shape) == 2 else 3)
    for n, name in enumerate(others, start=len(BACK_ENDS)):
        ratios = (seconds[n] / own for own in seconds[: len(BACK_ENDS)])
        size = " × ".join(map(str, shape))
        yield [f"{size}, {boundary}", name, *ratios, f"{decibels[0]:.1f} / {decibels[n]:.1f}"]


def rows(device: torch.device) -> Iterator[list]:
    padding = {"scikit-image": peers.skimage_rl}
    kernel, psf = shake_kernel(27).to(device), td.psf.gaussian((3, 1.5, 1.5)).to(device)
    for side in 1024, 2048:
        yield from race((side, side), kernel, "unknown", padding)
        yield from race((side, side), kernel, "circular", {"deepinv": peers.deepinv_mlem})
    yield from race((64, 256, 256), psf, "unknown", padding)
    circular = {"RedLionfish": peers.redlionfish_rl, "sdeconv": peers.sdeconv_rl}
    yield from race((64, 256, 256), psf, "circular", circular)


if __name__ == "__main__":
    torch.manual_seed(0)
    header = ["Size, our boundary", "Against", *BACK_ENDS, "PSNR, ours / theirs"]
    with torch.no_grad():
        harness.print_table(header, rows(harness.parser(__doc__).parse_args().device))
