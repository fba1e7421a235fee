"""Perrone and Favaro's study of the logarithmic prior (§5), and their sweeps of λ and ε (§6).

The scenes are squares from the middle of Sun's sharp pictures, under random shakes of 11 px.
"""

from pathlib import Path
from statistics import mean

import harness
import torch
import torch.nn.functional as F
from scipy.optimize import nnls
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

import torchdeblur as td
from torchdeblur.blind.pyramid import Level
from torchdeblur.operators.differences import squared_length

SIDE, WINDOW, NOISE = 201, 11, 0.01
EPSILON = 1e-3
PRIORS = {
    "TV": lambda squared: squared.sqrt(),
    "Hyper-Laplacian": lambda squared: squared**0.4,
    "Logarithmic": td.terms.Logarithmic(EPSILON),
}


def restored(image: Tensor, kernel: Tensor, weight: float, epsilon: float) -> Tensor:
    """Under the logarithmic prior with the kernel known, by `LogTVMM`'s image step."""
    level = Level(image, None, kernel.shape[-2:])
    settings = (image.new_full((1, 1, 1, 1), value) for value in (weight, epsilon))
    sharp = td.LogTVMM().image_step(level, level.blur(kernel), level.observed, *settings)
    return level.frame.crop(sharp)


def best_kernel(sharp: Tensor, blurred: Tensor) -> Tensor:
    """Eq. 33, with the sum made one afterwards."""
    patches = F.unfold(sharp.double().cpu(), WINDOW)[0].flip(0)
    gram = patches @ patches.T
    factor = torch.linalg.cholesky(gram + 1e-10 * gram.max() * torch.eye(WINDOW**2))
    target = torch.linalg.solve(factor, patches @ blurred.double().cpu().flatten())
    taps = torch.from_numpy(nnls(factor.T.numpy(), target.numpy(), maxiter=10**4)[0])
    return (taps / taps.sum()).view(WINDOW, WINDOW).to(sharp)


def cartoons(cases: list[tuple[Tensor, Tensor]]) -> None:
    """Figures 2, 3 and 6: a cartoon of the scene gives nearly the true kernel, and is preferred."""

    def scores(scene: Tensor, kernel: Tensor, fidelity: float) -> list[float]:
        image, truth = harness.observe(scene, kernel, NOISE)
        cartoon = restored(scene, scene.new_ones(1, 1), 1 / fidelity, EPSILON)
        found = best_kernel(cartoon, image)
        ours, ideal = (td.deconvolve(image, k, "epll") for k in (found, kernel))
        ratio = float(td.metrics.error_ratio(ours, ideal, truth))
        pair = harness.observe(scene, kernel)[0], center_crop(cartoon, SIDE)
        blurred, sharp = (squared_length(td.operators.Gradient()(x)) for x in pair)
        leads = (float((prior(blurred) - prior(sharp)).mean()) for prior in PRIORS.values())
        return [float((found - kernel).square().sum()), ratio, ratio <= 5, *leads]

    def row(fidelity: float) -> list:
        columns = zip(*(scores(*case, fidelity) for case in cases), strict=True)
        return [fidelity, *(f"{mean(column):.3g}" for column in columns)]

    header = ["λ", "Kernel's error", "Error ratio", "Share under 5", *(f"d, {p}" for p in PRIORS)]
    harness.print_table(header, map(row, (10, 60, 200, 1000, 10000)))


def sweeps(cases: list[tuple[Tensor, Tensor]]) -> None:
    """Figures 7 and 8, as PSNR. The weight is 1 / 2λ."""

    def decibels(
        scene: Tensor, kernel: Tensor, weight: float, epsilon: float, blind: bool
    ) -> float:
        image, truth = harness.observe(scene, kernel, NOISE)
        if blind:
            kernel = td.LogTVMM(weight=weight, epsilon=epsilon, data_range=1.0)(image, WINDOW + 2)
        error = td.metrics.aligned_mse(restored(image, kernel, weight, epsilon), truth)
        return -10 * float(error.log10())

    epsilons = 1e-3, 1e-2, 1e-1
    for blind in False, True:
        rows = (
            [n, *(mean(decibels(*c, 1 / (2 * n), e, blind) for c in cases) for e in epsilons)]
            for n in (300, 3000, 30000)
        )
        title = "Blind: λ" if blind else "Known kernel: λ"
        harness.print_table([title, *(f"ε = {e}" for e in epsilons)], rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("sun", type=Path, help="the folder of Sun's data set")
    parser.add_argument("--scenes", type=int, default=4)
    options = parser.parse_args()
    paths = sorted(options.sun.rglob("*_groundtruth_img.png"))[: options.scenes]
    if not paths:
        parser.error(f"{options.sun} holds no file like img1_groundtruth_img.png")
    torch.manual_seed(0)
    scenes = (center_crop(harness.read_picture(p, grey=True), SIDE + WINDOW - 1) for p in paths)
    cases = [
        (scene.to(options.device), td.operators.shake_kernel(WINDOW).to(options.device))
        for scene in scenes
    ]
    cartoons(cases)
    sweeps(cases)


if __name__ == "__main__":
    main()
