"""Moser and Welk's figures 1 and 2: the three variants, and the robust step's reweightings.

Their picture is not published. These are Levin's captures under the kernels of up to 17 px, and
each kernel is scored by the picture that `tv` restores with it.
"""

from functools import cache
from pathlib import Path
from statistics import mean

import harness
from torch import Tensor

import torchdeblur as td

WINDOW = 19


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument("--every", type=int, default=1, help="take every Nth case")
    options = parser.parse_args()
    cases = [c for c in td.datasets.Levin(options.levin) if len(c.kernel) <= WINDOW - 2]
    cases = cases[:: options.every]

    @cache
    def kernels(variant: str, steps: int, reweightings: int) -> list[Tensor]:
        layer = td.Spectral(variant=variant, image_steps=steps, reweightings=reweightings)
        return harness.shared_map(
            lambda c: layer(c.blurred.to(options.device), WINDOW).cpu(), cases
        )

    def decibels(found: list[Tensor]) -> float:
        images = (td.deconvolve(c.blurred, k, "tv") for c, k in zip(cases, found, strict=True))
        errors = map(td.metrics.aligned_mse, images, (c.sharp for c in cases))
        return mean(-10 * float(error.log10()) for error in errors)

    variants = "tv", "rrrl", "robust"
    harness.print_table(
        ["K_u", *(f"{name}, dB" for name in variants)],
        ([steps, *(decibels(kernels(name, steps, 3)) for name in variants)] for steps in (15, 30)),
    )

    def row(reweightings: int) -> list:
        found = kernels("robust", 30, reweightings)
        likeness = map(td.metrics.kernel_similarity, found, kernels("robust", 30, 8))
        return [reweightings, decibels(found), f"{mean(map(float, likeness)):.3f}"]

    harness.print_table(["K_h", "robust, dB", "Similarity to K_h = 8"], map(row, (1, 2, 3, 5, 8)))


if __name__ == "__main__":
    main()
