"""`deblur` where one kernel does not fit: a sharp subject on a shaken scene, and roll."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean

import camera
import harness
import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur.core.kernels import resized_window
from torchdeblur.core.pixels import dilated

OUTLINE = 16
"""Pixels inside the subject's outline that are not scored."""


def with_subject(scene: Tensor, other: Tensor, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """The shaken scene with a sharp oval of the other in its left half; the truth; and the oval."""
    image, truth = camera.TRIALS["Plain"].shoot(scene, seed)
    down, across = (torch.linspace(0, 1, n) for n in image.shape[2:])
    oval = (torch.hypot((down[:, None] - 0.5) / 0.25, (across - 0.3) / 0.18) < 1)[None, None]
    subject = resized_window(other, image.shape[2:])
    return subject.where(oval, image), subject.where(oval, truth), oval


def subject_scores(result: Tensor, image: Tensor, truth: Tensor, oval: Tensor) -> list[float]:
    """The subject's PSNR, up to 60 dB, and the gain of the half that it is not in."""
    inside = dilated((~oval).float(), 2 * OUTLINE + 1) == 0
    error = (result.cpu() - truth).square().masked_select(inside).mean()
    before, after = (
        camera.decibels(x.chunk(2, 3)[1], truth.chunk(2, 3)[1]) for x in (image, result)
    )
    return [-10 * float(error.clamp_min(1e-6).log10()), after - before]


def main(arguments: list[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of sharp colour PNG files")
    parser.add_argument("--subjects", type=int, default=5, help="how many to paste on each scene")
    options = parser.parse_args(arguments)
    paths, device = sorted(options.pictures.glob("*.png")), options.device
    if not paths:
        parser.error(f"{options.pictures} holds no PNG file")
    scenes = [harness.read_picture(path) for path in paths]

    def subjects() -> Iterator[list]:
        for seed, (back, n) in enumerate(product(range(options.subjects), range(len(paths)))):
            other = (n - 1 - back) % len(paths)
            image, truth, oval = with_subject(scenes[n], scenes[other], seed)
            result = td.deblur(image.to(device))
            scores = subject_scores(result.image, image, truth, oval)
            yield [f"{paths[other].stem} on {paths[n].stem}", *scores, result.verdict[0]]

    def seconds(n: int) -> list[float]:
        images = (camera.TRIALS[name].shoot(scenes[n], n)[0] for name in ("Plain", "Roll"))
        return harness.median_seconds([partial(td.deblur, x.to(device)) for x in images], device, 1)

    harness.print_table(["Scene", "Subject, dB", "Background's gain, dB", "Verdict"], subjects())
    plain, roll = map(mean, zip(*map(seconds, range(len(paths))), strict=True))
    harness.print_table(["Seconds without roll", "With", "Ratio"], [[plain, roll, roll / plain]])


if __name__ == "__main__":
    main()
