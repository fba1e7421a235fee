"""`deblur` with no settings on a seeded stress set made from a folder of sharp pictures."""

import io
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

import harness
import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchdeblur as td
from torchdeblur.files.images import page_shapes
from torchdeblur.operators import disk_kernel, shake_kernel


@dataclass(frozen=True)
class Trial:
    """`size` is the kernel's side, `gain` clips the highlights, and `quality` is JPEG's."""

    name: str
    size: int = 21
    noise: float = 0.01
    defocus: bool = False
    text: bool = False
    gain: float = 1.0
    quality: int | None = None
    srgb: bool = False


TRIALS = [
    Trial("No blur", 1, 0.0),
    Trial("No blur, 2% noise, JPEG", 1, 0.02, quality=85),
    Trial("9 px, no noise", 9, 0.0),
    Trial("15 px, 3% noise", 15, 0.03),
    Trial("27 px", 27),
    Trial("45 px", 45),
    Trial("75 px, 0.5% noise", 75, 0.005),
    Trial("JPEG", quality=75),
    Trial("Clipped", gain=1.6),
    Trial("Blurred in linear light", noise=0.005, srgb=True),
    Trial("Defocus", 11, defocus=True),
    Trial("Text", text=True),
]


def degrade(sharp: Tensor, trial: Trial, seed: int) -> tuple[Tensor, Tensor]:
    """The 8-bit photograph and its truth."""
    generator = torch.Generator().manual_seed(seed)
    if trial.text:
        sharp = 0.1 + 0.8 * harness.text_page(384, 512, 14 + seed % 5 * 4, seed)
    kernel = (
        disk_kernel(trial.size, 2.5 + seed % 3)
        if trial.defocus
        else shake_kernel(trial.size, generator=generator)
    )
    gamma = 2.2 if trial.srgb else 1.0
    image, truth = (
        x.clamp_min(0) ** (1 / gamma) for x in harness.observe(trial.gain * sharp**gamma, kernel)
    )
    image = image + trial.noise * torch.randn(image.shape, generator=generator)
    pixels = (255 * image[0].clamp(0, 1)).round().byte().movedim(0, -1).squeeze(-1).numpy()
    if trial.quality:
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=trial.quality)
        pixels = np.array(Image.open(file))
    return torch.from_numpy(np.atleast_3d(pixels)).movedim(-1, 0)[None] / 255, truth.clamp(0, 1)


def cases(paths: list[Path], seed: int) -> list[tuple[Trial, Path, int]]:
    """Every trial on every picture that is large enough for it, each with a seed of its own."""
    return [
        (trial, path, 10007 * seed + 101 * number + index)
        for number, trial in enumerate(TRIALS)
        for index, path in enumerate(paths)
        if min(page_shapes(path)[0]) >= 6 * trial.size
    ]


def decibels(image: Tensor, truth: Tensor) -> float:
    """The PSNR of the brightness at the best shift, up to 60 dB."""
    grey = (x.clamp(0, 1).mean(1, keepdim=True).cpu() for x in (image, truth))
    return -10 * float(
        td.metrics.aligned_mse(*grey, border=21, max_shift=20, subpixel=2).clamp_min(1e-6).log10()
    )


def large_kernels(paths: list[Path], files: list[Path], device: torch.device) -> None:
    """What the estimate loses against the true kernel, at 1% noise."""

    def row(path: Path):
        for file in files:
            kernel = harness.read_picture(file, grey=True)[0, 0]
            image, truth = harness.observe(
                harness.read_picture(path).to(device), kernel / kernel.sum(), 0.01
            )
            yield decibels(td.deconvolve(image, kernel), truth) - decibels(
                td.deblur(image).image, truth
            )

    harness.print_table(
        ["Loss against the true kernel, dB", *(f.stem for f in files)],
        harness.shared_map(lambda p: [p.name, *row(p)], paths),
    )


def summarise(rows: list[dict]) -> None:
    def line(name: str, group: list[dict]) -> list:
        gains = [row["gain"] for row in group]
        low = [row["confidence"] < 0.5 for row in group]
        harmed = [gain < -1 for gain in gains]
        unflagged = sum(h and not flagged for h, flagged in zip(harmed, low, strict=True))
        return [name, len(group), mean(gains), min(gains), sum(low), sum(harmed), unflagged]

    groups = {
        name: [r for r in rows if r["trial"] == name]
        for name in dict.fromkeys(r["trial"] for r in rows)
    }
    groups |= {"Confidence under 0.5": [r for r in rows if r["confidence"] < 0.5]}
    groups |= {"Confidence from 0.5": [r for r in rows if r["confidence"] >= 0.5]}
    header = [
        "Trial",
        "Cases",
        "Mean gain, dB",
        "Least",
        "Low confidence",
        "Harmed",
        "Harmed, not flagged",
    ]
    harness.print_table(header, (line(name, group) for name, group in groups.items() if group))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("pictures", type=Path, help="a folder of sharp PNG files")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--kernels", type=Path, nargs="*", help="instead, score these kernel pictures"
    )
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--only", nargs="*", default=[""], help="trials whose names begin so")
    options = parser.parse_args()
    paths = sorted(options.pictures.glob("*.png"))
    if options.kernels:
        return large_kernels(paths, options.kernels, options.device)

    def score(case: tuple[Trial, Path, int]) -> dict:
        trial, path, seed = case
        image, truth = degrade(harness.read_picture(path), trial, seed)
        result = td.deblur(image.to(options.device))
        gain = decibels(result.image, truth) - decibels(image, truth)
        return {
            "trial": trial.name,
            "picture": path.name,
            "gain": gain,
            "confidence": result.confidence.item(),
        }

    chosen = [c for c in cases(paths, options.seed) if c[0].name.startswith(tuple(options.only))]
    rows = harness.shared_map(score, chosen)
    if not harness.is_first_rank():
        return None
    options.output.mkdir(parents=True, exist_ok=True)
    harness.write_csv(options.output / "stress.csv", rows)
    summarise(rows)


if __name__ == "__main__":
    main()
