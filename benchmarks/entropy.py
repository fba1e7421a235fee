"""Maximum entropy on the mean: speed against SciPy, priors, known patterns, QR codes and EPLL."""

from functools import partial
from pathlib import Path
from statistics import mean

import harness
import numpy as np
import peers
import segno
import torch
import zxingcpp
from torch import Tensor

import torchdeblur as td
from torchdeblur.nonblind.entropy import Entropy
from torchdeblur.operators import shake_kernel
from torchdeblur.terms.priors import PRIORS


def speed(cameraman: Tensor, kernels: list[Tensor]) -> None:
    race = peers.mem_race(cameraman, kernels[3], decibels=32.8)
    image, truth = harness.observe(cameraman, kernels[3])
    final = peers.inner_psnr(td.deconvolve(image, kernels[3], "mem", fidelity=1e6), truth)
    rows = [[name, seconds, race["SciPy's L-BFGS-B"] / seconds] for name, seconds in race.items()]
    harness.print_table(
        [f"To 32.8 dB (ours ends at {float(final):.2f})", "Seconds", "Times sooner"], rows
    )


def gradients(cameraman: Tensor, kernels: list[Tensor]) -> None:
    """What the closed forms save Newton's method, beside the gradient that autograd takes."""
    image, _ = harness.observe(cameraman, kernels[3])
    blur = td.operators.Blur(kernels[3].to(image), image.shape[2:])

    def row(name: str):
        dual = Entropy(image, blur, name, image.new_tensor(1e4))
        works = [partial(way, image - 0.5) for way in (dual.gradient, dual.closed_gradient)]
        by_autograd, closed = harness.median_seconds(works, image.device, 25)
        return name, by_autograd / closed

    harness.print_table(["Prior", "Autograd's time over the closed form's"], map(row, PRIORS))


def priors(cameraman: Tensor, kernels: list[Tensor]) -> None:
    """The settings of the paper's figure 5, and a uniform prior at its best fidelity."""
    layers = [
        td.MEM(prior=td.terms.Exponential(400), invert=True, fidelity=1e4),
        td.MEM(fidelity=3e4),
        td.MEM(fidelity=3e3),
    ]

    def row(name: str, rows: int, size: int):
        page = torch.ones(1, 1, 256, 256).to(cameraman)
        page[..., :rows, :] = harness.text_page(rows, 256, size)
        image, truth = harness.observe(page, kernels[0], 0.05)
        return name, *(float(td.metrics.psnr(layer(image, kernels[0]), truth)) for layer in layers)

    pages = [
        ("Three lines, 14 px", 112, 14),
        ("A full page, 14 px", 256, 14),
        ("A full page, 24 px", 256, 24),
    ]
    header = [
        "Text with 5% noise, dB",
        "Exponential, α = 1e4",
        "Uniform, α = 3e4",
        "Uniform, α = 3e3",
    ]
    harness.print_table(header, (row(*page) for page in pages))


def patterns(cameraman: Tensor, kernels: list[Tensor]) -> None:
    """An 80 px square of random 2 px cells in the corner of the cameraman."""
    generator, sharp = torch.Generator().manual_seed(0), cameraman.clone()
    cells = torch.rand(40, 40, generator=generator).round().kron(torch.ones(2, 2))
    sharp[..., 16:96, 16:96] = cells
    known = torch.zeros_like(sharp)
    known[..., 16:96, 16:96] = 1

    def row(kernel: Tensor, noise: float):
        image, truth = harness.observe(sharp, kernel, noise)
        where = harness.observe(known, kernel)[1]
        symbology = {"pattern": truth * where, "known": where}
        found = [
            td.estimate_kernel(image, len(kernel), "symbology", prior=p, **symbology)
            for p in ("poisson", "uniform")
        ]
        method = td.MEM(**symbology, **({"denoise": True, "smoothing": 2 * noise} if noise else {}))
        results = (
            method(image, found[0]),
            td.deblur(image, len(kernel), method=method, **symbology).image,
        )
        scores = [td.metrics.kernel_similarity(k, kernel) for k in found]
        scores += [td.metrics.psnr(x, truth) for x in (image, *results)]
        return f"{len(kernel)} px, {noise:.0%} noise", *map(float, scores)

    cases = [(shake_kernel(33, generator=generator), 0.0), (kernels[3], 0.01), (kernels[4], 0.05)]
    header = ["Known pattern", "Similarity, Poisson", "Uniform", "Input, dB"]
    header += ["Kernel of the noisy image, dB", "Of the denoised one, dB"]
    harness.print_table(header, (row(*case) for case in cases))


def qr_codes(cameraman: Tensor, kernels: list[Tensor]) -> None:
    """Three pixels a module, the standard quiet zone, 1% noise and one window of 27 px."""
    message = "https://example.org/torchdeblur"
    code = segno.make_qr(message, error="m")
    white = 1 - torch.tensor(list(code.matrix_iter(scale=3, border=4))).to(cameraman)[None, None]
    pattern, known = td.qr_pattern(code.version, 3)

    def reads(image: Tensor) -> bool:
        pixels = (255 * image[0, 0].clamp(0, 1)).byte().cpu().numpy()
        return any(
            found.text == message for found in zxingcpp.read_barcodes(np.ascontiguousarray(pixels))
        )

    rows = []
    for number, kernel in enumerate(kernels, start=1):
        paper = torch.nn.functional.pad(white, (len(kernel) // 2,) * 4, value=1)
        image, _ = harness.observe(paper, kernel, 0.01, seed=number)
        method = td.MEM(prior="bernoulli", pattern=pattern, known=known)
        result = td.deblur(image, 27, method=method, pattern=pattern, known=known)
        rows.append(
            [
                number,
                float(td.metrics.kernel_similarity(result.kernel, kernel)),
                reads(image),
                reads(result.image),
            ]
        )
    harness.print_table(
        ["QR code, Levin's kernel", "Similarity", "Read before", "Read after"], rows
    )


def denoising(folder: Path, device: torch.device) -> None:
    scores, point = [], torch.ones(1, 1)
    for seed, path in enumerate(sorted(folder.glob("*.png"))):
        noisy, truth = harness.observe(
            harness.read_picture(path, grey=True).to(device), point, 25 / 255, seed
        )
        clean = td.deconvolve(noisy, point, "epll", noise=25 / 255, data_range=1.0)
        scores.append(float(td.metrics.psnr(clean, truth)))
    harness.print_table(["Denoising at 25/255", "PSNR, dB"], [["EPLL on Set12", mean(scores)]])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, gradients, priors, patterns, qr_codes)}
    parser = harness.parser(__doc__)
    parser.add_argument("set12", type=Path, help="the folder of Set12")
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument(
        "--only", nargs="*", choices=[*parts, "denoising"], default=[*parts, "denoising"]
    )
    options = parser.parse_args()
    picture = harness.read_picture(options.set12 / "01.png", grey=True).to(options.device)
    for name in options.only:
        if name == "denoising":
            denoising(options.set12, options.device)
        else:
            parts[name](picture, harness.levin_kernels(options.levin))
