"""`deblur` with no settings on simulated photographs, made from a folder of sharp pictures."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean
from typing import Any

import harness
import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur.operators import disk_kernel, motion_kernel

BETTER = 0.5
"""The gain in dB from which a picture counts as better, and the loss from which it is harmed."""
LABORATORY = {"shake": (15, 40), "roll": 0, "gamma": 1, "lights": 0, "noise": 0.005}
LABORATORY |= {"grain": 0, "shot": 0, "sharpening": 0, "quality": None}
CURVE = {"gamma": (1.9, 2.4)}
PROCESSED = {"noise": (0.01, 0.035), "grain": 0.6, "sharpening": (0.2, 0.9), "quality": (80, 96)}
ROLL = {"roll": (0.25, 0.6)}


def between(low: float, high: float) -> float:
    return float(torch.empty(()).uniform_(low, high))


@dataclass(frozen=True)
class Trial:
    """What `camera` changes of the laboratory's, and a `kernel` to draw in place of the shake."""

    camera: dict[str, Any] = field(default_factory=dict)
    kernel: Callable[[], Tensor] | None = None
    text: bool = False

    def shoot(self, scene: Tensor, seed: int, side: int = 512) -> tuple[Tensor, Tensor]:
        """The 8-bit picture of the scene's middle, and its truth."""
        torch.manual_seed(seed)
        if self.text:
            scene = 0.1 + 0.8 * harness.text_page(384, side, int(between(14, 34)), seed)
        top, left = (max(n - side, 0) // 2 for n in scene.shape[2:])
        scene, settings = scene[..., top : top + side, left : left + side], LABORATORY | self.camera
        if self.kernel is None:
            picture, truth, *_ = td.transforms.RandomCamera(**settings).shoot(scene)
        else:
            blurred, truth = harness.observe(scene, self.kernel())
            picture = td.transforms.RandomCamera(**settings | {"shake": 0})(blurred)
        return (255 * picture).round() / 255, truth


TRIALS = {
    "Plain": Trial(),
    "Curve": Trial(CURVE),
    "Processed": Trial(PROCESSED),
    "Lights": Trial(CURVE | {"lights": 1}),
    "Roll": Trial(ROLL),
    "All four": Trial(CURVE | PROCESSED | ROLL | {"lights": 1}),
    "Short": Trial({"shake": (3, 10)}),
    "Long": Trial({"shake": (60, 100)}),
    "Noisy": Trial({"noise": 0.03, "shake": (10, 25)}),
    "Straight": Trial(kernel=lambda: motion_kernel(41, between(10, 40), between(0, 180))),
    "Defocus": Trial(kernel=lambda: disk_kernel(17, between(2.5, 7.5))),
    "Text": Trial({"shake": (12, 30)}, text=True),
    "Still": Trial(PROCESSED | {"shake": 0}),
}


def decibels(image: Tensor, truth: Tensor) -> float:
    """The PSNR of the brightness at the best shift, up to 60 dB."""
    grey = (x.clamp(0, 1).mean(1, keepdim=True).cpu() for x in (image, truth))
    error = td.metrics.aligned_mse(*grey, border=31, max_shift=30, subpixel=4)
    return -10 * float(error.clamp_min(1e-6).log10())


def is_right(row: dict[str, Any]) -> bool:
    """What the confidence is the chance of."""
    return row["gain"] >= BETTER if row["trial"] != "Still" else row["verdict"] == "sharp"


def summarise(rows: list[dict[str, Any]]) -> None:
    def line(name: str) -> list[Any]:
        group = [row for row in rows if row["trial"] == name]
        gains = [row["gain"] for row in group]
        wrong = sum(not is_right(row) and row["confidence"] >= 0.5 for row in group)
        return [name, len(group), mean(gains), min(gains), sum(g >= 2 for g in gains), wrong]

    header = ["Trial", "Cases", "Mean gain, dB", "Least", "Gain 2 dB", "Wrong with confidence"]
    harness.print_table(header, map(line, dict.fromkeys(row["trial"] for row in rows)))
    bins = [
        (f"{low} to {high}", [r for r in rows if low <= min(r["confidence"], 0.999) < high])
        for low, high in [(0, 0.5), (0.5, 0.8), (0.8, 0.95), (0.95, 1)]
    ]
    harness.print_table(
        ["Confidence", "Cases", "Mean", "Share that were right"],
        (
            [
                name,
                len(group),
                mean(r["confidence"] for r in group),
                mean(map(is_right, group)) + 0.0,
            ]
            for name, group in bins
            if group
        ),
    )


def main(arguments: list[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of sharp PNG files")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="*", default=list(TRIALS), choices=list(TRIALS))
    options = parser.parse_args(arguments)
    paths = sorted(options.pictures.glob("*.png"))
    if not paths:
        parser.error(f"{options.pictures} holds no PNG file")

    def score(case: tuple[str, int]) -> dict[str, Any]:
        name, index = case
        seed = 10007 * options.seed + 101 * list(TRIALS).index(name) + index
        image, truth = TRIALS[name].shoot(harness.read_picture(paths[index]), seed)
        result = td.deblur(image.to(options.device))
        return {
            "trial": name,
            "picture": paths[index].name,
            "gain": decibels(result.image, truth) - decibels(image, truth),
            "confidence": result.confidence.item(),
            "verdict": result.verdict[0],
        }

    rows = harness.shared_map(score, [(t, n) for t in options.only for n in range(len(paths))])
    if harness.is_first_rank():
        summarise(rows)


if __name__ == "__main__":
    main()
