"""`deblur` with no settings on the real camera shake of Köhler et al. (2012).

Their protocol takes the best of about 200 sharp frames. This has one for each scene, so its figures
compare with each other and not with published ones.
"""

import io
from itertools import product
from pathlib import Path
from statistics import mean

import harness
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale

import torchdeblur as td
from torchdeblur.datasets import Kohler, Sample

BORDER = 50


def registered_psnr(image: Tensor, sharp: Tensor) -> float:
    """In grey, at the best shift and gain. The sharp frame may lie anywhere along the shake."""
    x, truth = (rgb_to_grayscale(v.clamp(0, 1).cpu())[0].double() for v in (image, sharp))
    reach = min(100, min(x.shape) // 4)
    core = torch.zeros_like(truth)
    core[reach:-reach, reach:-reach] = 1
    cross, energy = (
        torch.fft.irfft2(torch.fft.rfft2(a) * torch.fft.rfft2(b).conj(), x.shape)
        for a, b in [(x, truth * core), (x.square(), core)]
    )
    fits = (cross.square() / energy).roll((reach, reach), (0, 1))[: 2 * reach, : 2 * reach]
    shift = [n - reach for n in divmod(int(fits.argmax()), 2 * reach)]
    seen = tuple(slice(max(BORDER, 8 - s), -max(BORDER, 8 + s)) for s in shift)
    spectrum, (down, across) = torch.fft.fft2(x), map(torch.fft.fftfreq, x.shape)

    def error(shift: tuple[float, ...]) -> float:
        ramp = (2j * torch.pi * (shift[0] * down[:, None] + shift[1] * across)).exp()
        moved, wanted = torch.fft.ifft2(spectrum * ramp).real[seen], truth[seen]
        return float(
            (moved * (moved * wanted).sum() / moved.square().sum() - wanted).square().mean()
        )

    for step in 1 / 2, 1 / 4, 1 / 8, 1 / 16:
        shift = min(product(*([s - step, s, s + step] for s in shift)), key=error)
    return -10 * float(np.log10(error(shift) + 1e-12))


def enlarged(image: Tensor, factor: int) -> Tensor:
    """As a camera with more pixels than detail would store it: with slight grain, as JPEG."""
    large = F.interpolate(255 * image[None], scale_factor=factor, mode="bicubic")[0]
    large += 1.5 * torch.randn(large.shape, generator=torch.Generator().manual_seed(0))
    pixels = large.clamp(0, 255).round().byte().movedim(0, -1).numpy()
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=92)
    return torch.from_numpy(np.array(Image.open(file))).movedim(-1, 0) / 255


def main(arguments: list[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("data", type=Path, help="the data set's folder")
    parser.add_argument("--only", nargs="*", metavar="NAME", help="cases such as 1_6")
    parser.add_argument(
        "--enlarge", type=int, default=1, help="deblur a copy this many times as large"
    )
    options = parser.parse_args(arguments)
    cases = [c for c in Kohler(options.data) if not options.only or c.name in options.only]
    if not cases or any(case.sharp is None for case in cases):
        parser.error("there is no such case, or a scene lacks its picture in sharp/")

    def score(case: Sample) -> list:
        image = case.blurred if options.enlarge == 1 else enlarged(case.blurred, options.enlarge)
        result, seconds = harness.timed(lambda: td.deblur(image.to(options.device)), options.device)
        small = F.avg_pool2d(result.image, options.enlarge)
        scores = (registered_psnr(x, case.sharp) for x in (case.blurred, small))
        return [case.name, *scores, float(result.confidence), seconds]

    rows = harness.shared_map(score, cases)
    means = ["Mean", *map(mean, list(zip(*rows, strict=True))[1:])]
    harness.print_table(
        ["Case", "Input, dB", "Result, dB", "Confidence", "Seconds"], [*rows, means]
    )


if __name__ == "__main__":
    main()
