"""The time to the quality of 50 steps of scikit-image's RL, on a widefield volume.

Each of our settings takes the fewest steps that reach that PSNR. The default stops by itself.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import harness
import instruments
import peers
import torch

import torchdeblur as td

SHAPE, STEPS = (64, 256, 256), 50
SETTINGS = {
    "`rl`": {},
    "`accelerate`": {"accelerate": True},
    "`accelerate`, `unmatched`": {"accelerate": True, "unmatched": True},
}


def rows(sample: str, device: torch.device) -> Iterator[list]:
    case = instruments.simulated("widefield", sample, "fair", 1, SHAPE)
    image = torch.from_numpy(case.seen - instruments.OFFSET).relu()[None, None].to(device)
    psf, truth = torch.from_numpy(case.psf).to(device), torch.from_numpy(case.truth).to(image)

    def decibels(result: torch.Tensor) -> float:
        return float(10 * (truth.max() ** 2 / (result.to(truth) - truth).square().mean()).log10())

    def steps_for(options: dict) -> int:
        scores = []

        def score(_: int, result: torch.Tensor) -> None:
            scores.append(decibels(result))
            if scores[-1] >= goal:
                raise StopIteration

        with suppress(StopIteration):
            td.deconvolve(image, psf, "rl", ndim=3, iterations=2 * STEPS, callback=score, **options)
        return len(scores)

    result, theirs = harness.timed(peers.skimage_rl(image, psf, STEPS), device)
    yield [sample, "scikit-image", STEPS, goal := decibels(result), theirs, 1.0]
    for name, options in SETTINGS.items():
        steps = steps_for(options)
        work = partial(td.deconvolve, image, psf, "rl", ndim=3, iterations=steps, **options)
        result, ours = harness.timed(work, device)
        yield [sample, name, steps, decibels(result), ours, theirs / ours]
    solution, ours = harness.timed(partial(td.Auto(ndim=3).solve, image, psf), device)
    yield [
        sample,
        "`auto`",
        int(solution.iterations),
        decibels(solution.image),
        ours,
        theirs / ours,
    ]


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--sample", choices=["spots", *instruments.SAMPLES], default="filaments")
    options = parser.parse_args()
    header = ["Sample", "Method", "Steps", "PSNR, dB", "Seconds", "Sooner by"]
    harness.print_table(header, rows(options.sample, options.device))
