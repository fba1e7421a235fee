"""The learned prior against total variation, under Levin's kernels, with the camera measured."""

from functools import partial
from pathlib import Path
from statistics import mean

import harness
import torch
from torch import Tensor

import torchdeblur as td

METHODS = "tv", "learned", "auto"


def scores(image: Tensor, kernel: Tensor, sharp: Tensor, **options: str) -> list[float]:
    results = (td.deconvolve(image, kernel, method, **options) for method in METHODS)
    return [float(td.metrics.psnr(result.clamp(0, 1), sharp)) for result in results]


def unknown_boundary(
    pictures: list[Tensor], kernels: list[Tensor], noise: float, each: int
) -> list[float]:
    def case(number: int) -> list[float]:
        picture, turn = divmod(number, each)
        kernel = kernels[(picture + turn * len(kernels) // each) % len(kernels)]
        image, sharp = harness.observe(pictures[picture], kernel, noise, seed=number)
        return scores(image, kernel, sharp)

    rows = harness.shared_map(case, range(each * len(pictures)))
    return [mean(column) for column in zip(*rows, strict=True)]


def circular(sharp: Tensor, kernel: Tensor, noise: float) -> list[float]:
    image = td.operators.Blur(kernel.to(sharp), sharp.shape[2:], "circular")(sharp)
    draw = torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    return scores(image + noise * draw.to(image), kernel, sharp, boundary="circular")


def relative_times(picture: Tensor, kernel: Tensor) -> list[float]:
    rows, columns = (1000 + n - 1 for n in kernel.shape)
    tiles = [1000 // n + 2 for n in picture.shape[2:]]
    image, _ = harness.observe(picture.repeat(1, 1, *tiles)[..., :rows, :columns], kernel, 0.01)
    works = [partial(td.deconvolve, image, kernel, method) for method in METHODS]
    seconds = harness.median_seconds(works, picture.device)
    return [own / seconds[0] for own in seconds]


def main(arguments: list[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of sharp colour PNG files")
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument("--leaves", type=Path, help="Set3C's picture of that name")
    parser.add_argument("--each", type=int, default=2, help="kernels for each picture, up to 8")
    options = parser.parse_args(arguments)
    kernels, paths = harness.levin_kernels(options.levin), sorted(options.pictures.glob("*.png"))
    if not paths:
        parser.error(f"{options.pictures} holds no PNG file")
    pictures = [harness.read_picture(path).to(options.device) for path in paths]

    def rows():
        for noise in 0.01, 0.03:
            yield [
                f"{noise:.0%} noise, dB",
                *unknown_boundary(pictures, kernels, noise, options.each),
            ]
        if options.leaves:
            leaves = harness.read_picture(options.leaves).to(options.device)
            yield ["Leaves, kernel 4, circular, 3%, dB", *circular(leaves, kernels[3], 0.03)]
        yield ["Time for a colour megapixel", *relative_times(pictures[0], kernels[0])]

    harness.print_table(["Case", *METHODS], rows())


if __name__ == "__main__":
    main()
