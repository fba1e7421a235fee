"""Our speed beside the peers', in one process, with the same threads, precision and problem.

The picture is scikit-image's `camera` under Levin's 27 px kernel. The blur is circular, which is
all that deepinv and SPORCO model. Each ratio is the other side's time over ours.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import harness
import peers
import skimage.data
import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur.operators import Blur

Row = list[object]


class Bench:
    def __init__(self, levin: Path, device: torch.device) -> None:
        self.cases, self.device = list(td.datasets.Levin(levin)), device
        self.kernel = self.cases[3].kernel.to(device)

    def scene(self, side: int, noise: float = 0.003) -> tuple[Tensor, Tensor, Blur]:
        camera = torch.from_numpy(skimage.data.camera()).to(self.device)[None, None] / 255
        sharp = torch.nn.functional.interpolate(
            camera, (side, side), mode="bilinear", antialias=True
        )
        blur = Blur(self.kernel, (side, side), "circular")
        return (blur(sharp) + noise * torch.randn_like(sharp)).clamp_min(1e-3), sharp, blur

    def race(
        self,
        work: str,
        other: str,
        ours: Callable,
        theirs: Callable,
        quality: Callable | None = None,
        repeats: int = 5,
    ) -> Row:
        """`quality` judges each side's result."""
        reached = " / ".join(quality(side()) for side in (ours, theirs)) if quality else ""
        own, peer = harness.median_seconds([ours, theirs], self.device, repeats)
        return [work, other, f"{own:.3f}", f"{peer:.3f}", peer / own, reached]

    def accelerated(self) -> Iterator[Row]:
        image, sharp, blur = self.scene(512)
        solve = partial(td.deconvolve, image, self.kernel, "rl", boundary="circular")

        def objective(x: Tensor) -> Tensor:
            return td.terms.KullbackLeibler()(blur(x).double(), image.double()).sum()

        goal = objective(solve(iterations=100))
        steps = first_step(
            partial(solve, accelerate=True, iterations=100), lambda x: objective(x) <= goal
        )
        ours, theirs = (
            partial(solve, accelerate=True, iterations=steps),
            peers.skimage_rl(image, self.kernel, 100),
        )
        yield self.race(
            f"Accelerated RL, {steps} steps",
            "scikit-image's 100",
            ours,
            theirs,
            partial(decibels, sharp),
            3,
        )
        ours, theirs = (
            partial(td.deconvolve, image, self.kernel, m, iterations=50) for m in ("rrrl", "rl")
        )
        yield self.race("RRRL, 50 steps", "our RL", ours, theirs)

    def tv_l1(self) -> Iterator[Row]:
        """Both run to within 0.1 dB of our final PSNR."""
        image, sharp, _ = self.scene(512, 0.0)
        image, weight = torch.rand_like(image).where(torch.rand_like(image) < 0.15, image), 0.08
        solve = partial(
            td.deconvolve, image, self.kernel, "tv-l1", weight=weight, boundary="circular"
        )
        goal = td.metrics.psnr(solve(), sharp) - 0.1

        def good(x: Tensor) -> Tensor:
            return td.metrics.psnr(x.to(sharp), sharp) >= goal

        # SPORCO's default ρ needs many more steps.
        peer = partial(peers.sporco_tv_l1, image, self.kernel, weight, rho=8.0)
        steps = first_step(partial(peer, iterations=300), good) or 300
        ours = partial(solve, iterations=first_step(solve, good))
        other, theirs = f"SPORCO, ρ = 8, {steps} steps", partial(peer, iterations=steps)
        yield self.race("TV-L1, same PSNR", other, ours, theirs, partial(decibels, sharp), 3)

    def tv(self) -> Iterator[Row]:
        """Both run to within 0.1 dB of our final PSNR, the peer with the best of four settings."""
        image, sharp, _ = self.scene(512, 0.01)
        solve = partial(td.deconvolve, image, self.kernel, "tv", weight=1e-3, boundary="circular")
        goal = td.metrics.psnr(solve(), sharp) - 0.1
        ours = partial(
            solve, iterations=first_step(solve, lambda x: td.metrics.psnr(x, sharp) >= goal)
        )
        quickest, theirs, other = torch.inf, None, "deepinv's ADMM"
        for stepsize, inner in product((30.0, 100.0), (5, 20)):
            for iterations in 4, 6, 8, 11, 15, 20, 30:
                run = peers.deepinv_tv(image, self.kernel, 1e-3, iterations, stepsize, inner)
                result, seconds = harness.timed(run, self.device)
                if seconds > quickest:
                    break
                if td.metrics.psnr(result, sharp) >= goal:
                    quickest, theirs, other = (
                        seconds,
                        run,
                        f"deepinv's ADMM, {iterations} steps of {inner}",
                    )
                    break
        yield self.race("TV, same PSNR", other, ours, theirs or run, partial(decibels, sharp), 3)

    def mem(self) -> Iterator[Row]:
        _, sharp, _ = self.scene(512)
        image, truth = harness.observe(sharp, self.kernel)
        goal = peers.inner_psnr(td.deconvolve(image, self.kernel, "mem", fidelity=1e6), truth) - 0.1
        seconds = peers.mem_race(sharp, self.kernel, goal)
        own, peer = seconds["newton"], seconds["SciPy's L-BFGS-B"]
        yield [
            "MEM, same PSNR",
            "SciPy's L-BFGS-B",
            f"{own:.3f}",
            f"{peer:.3f}",
            peer / own,
            f"{goal:.2f} dB",
        ]

    def batches(self) -> Iterator[Row]:
        images = torch.stack([case.blurred for case in self.cases]).to(self.device)
        works = {
            "RL": (partial(td.deconvolve, kernel=self.kernel, method="rl"), 5),
            "Blind default": (partial(td.deblur, kernel_size=31), 1),
        }
        for name, (work, repeats) in works.items():
            yield self.race(
                f"{name}, 32 Levin images",
                "our loop",
                partial(work, images),
                lambda work=work: [work(x) for x in images],
                repeats=repeats,
            )

    def imports(self) -> Iterator[Row]:
        ours, theirs = (
            partial(subprocess.run, [sys.executable, "-c", code], check=True)
            for code in ("from torchdeblur import deblur", "import torch")
        )
        yield self.race("Importing `deblur`", "`import torch`", ours, theirs, repeats=3)


def decibels(sharp: Tensor, image: Tensor) -> str:
    return f"{peers.inner_psnr(image.to(sharp), sharp):.2f} dB"


def first_step(solve: Callable, good: Callable[[Tensor], object]) -> int | None:
    steps = []
    seconds = peers.seconds_until(
        lambda check: solve(callback=check), lambda n, x: steps.append(n) or good(x)
    )
    return steps[-1] if seconds < torch.inf else None


if __name__ == "__main__":
    parts = ["accelerated", "tv_l1", "tv", "mem", "batches", "imports"]
    parser = harness.parser(__doc__)
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument("--only", nargs="*", choices=parts, default=parts)
    options = parser.parse_args()
    torch.manual_seed(0)
    bench = Bench(options.levin, options.device)
    header = ["Work", "Against", "Ours, s", "Theirs, s", "Ratio", "Quality, ours / theirs"]
    with torch.no_grad():
        harness.print_table(
            header, (row for part in options.only for row in getattr(bench, part)())
        )
