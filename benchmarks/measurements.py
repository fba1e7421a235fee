"""The default on simulated stacks and star fields, beside plain RL at its best step.

The default is given only the PSF. RL is also told the camera's offset and the sky, and the truth
stops it. Gains are in dB, and errors of light in per cent.
"""

from collections.abc import Iterator
from contextlib import suppress

import harness
import instruments
import numpy as np
import torch
from instruments import GAIN, OFFSET, READ_NOISE, Case

import torchdeblur as td

APERTURES = {2: (9, 9), 3: (4, 6, 6)}
"""Pixels on either side of a spot."""
CLEAR = 0.015
"""A spot is clear if the noise of the light in its aperture is under this share of it."""


def decibels(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def best_rl(case: Case, device: torch.device) -> float:
    sky, scores = case.ground if case.psf.ndim == 2 else 0, []

    def score(done: int, image: torch.Tensor) -> None:
        scores.append(decibels(image.cpu().numpy() + sky, case.truth))
        if scores[-1] < max(scores) - 0.1:
            raise StopIteration

    seen = torch.from_numpy(case.seen - OFFSET).relu().to(device)
    options = {"background": sky, "iterations": 1000} if sky else {"iterations": 300}
    with suppress(StopIteration):
        td.deconvolve(seen, case.psf, "rl", ndim=seen.ndim, callback=score, **options)
    return max(scores)


def spots(case: Case, image: np.ndarray) -> tuple[str, str]:
    """The largest error of a clear spot's light, and of its centroid in pixels."""
    errors, shifts = [], []
    for place in case.spots:
        reach = zip(place, APERTURES[image.ndim], strict=True)
        box = tuple(slice(max(n - half, 0), n + half + 1) for n, half in reach)
        found, true = (x[box] - case.ground for x in (image, case.truth))
        variance = GAIN * true.sum() + (GAIN * case.ground + READ_NOISE**2) * true.size
        if variance**0.5 < CLEAR * true.sum():
            places = np.indices(true.shape).reshape(true.ndim, -1)
            centres = [places @ x.clip(0).ravel() / x.clip(0).sum() for x in (found, true)]
            errors.append(100 * (found.sum() / true.sum() - 1))
            shifts.append(np.linalg.norm(centres[0] - centres[1]))
    return (f"{max(errors, key=abs):.1f}", f"{max(shifts):.2f}") if errors else ("", "")


def rows(seed: int, device: torch.device) -> Iterator[list]:
    for kind in instruments.KINDS:
        for light in instruments.LIGHTS:
            case = instruments.simulated(*kind, light, seed)
            seen = torch.from_numpy(case.seen).to(device)
            solution = td.Auto(ndim=seen.ndim).solve(seen, case.psf)
            image, given = solution.image.cpu().numpy() - OFFSET, case.seen - OFFSET
            score = decibels(image, case.truth)
            gains = score - decibels(given, case.truth), score - best_rl(case, device)
            sums = (100 * (image.sum() / x.sum() - 1) for x in (given, case.truth))
            name = ", ".join([*kind, light])
            yield [name, int(solution.iterations), *gains, *map(float, sums), *spots(case, image)]


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1, help="the default was tuned on seed 0")
    options = parser.parse_args()
    header = ["Case", "Steps", "Over input", "Over RL", "Sum: input's", "truth's", "Spot", "Shift"]
    harness.print_table(header, rows(options.seed, options.device))
