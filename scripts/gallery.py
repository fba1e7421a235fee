"""Run the code of the gallery's pages, and check that each gains on its input.

A page asserts its own success, or leaves the names `sharp`, `blurred` and `restored`.
"""

import argparse
import re

import torch
import torch.nn.functional as F
from sheets import PICTURES, ROOT, sheet
from torch import Tensor

import torchdeblur as td

CAPTIONS = {"blurred": "Before", "plain": "Plain TV", "untrained": "Untrained", "restored": "After"}
LEAST_GAIN = 2.0
"""Decibels."""


def shown(image: Tensor, task: str) -> Tensor:
    """As `(3, H, W)` in [0, 1]. Measurements run from their ground to their peak."""
    if task == "beads":
        top, side = image[len(image) // 2], image[:, image.shape[1] // 2].repeat_interleave(2, 0)
        image = torch.cat([top[16:-16], side])
    if task in ("beads", "stars"):
        image = (image - image.median()).relu()
        image = (image / image.max()) ** (0.4 if task == "stars" else 0.8)
    image = image.reshape(-1, *image.shape[-2:]).expand(3, -1, -1)
    zoom = 440 / image.shape[2] if task == "qr" else max(400 // image.shape[2], 1)
    return F.interpolate(image[None], [round(zoom * n) for n in image.shape[1:]])[0]


def as_tensor(image) -> Tensor:
    """The pages' arrays are photographs of 8 bits."""
    if isinstance(image, Tensor):
        return image
    return torch.atleast_3d(torch.from_numpy(image)).movedim(-1, 0).clamp(0, 255) / 255


def gain(names: dict) -> float:
    """At the best shift, since a blind method cannot know that."""
    sharp, *images = (as_tensor(names[n]) for n in ("sharp", "blurred", "restored"))
    before, after = (td.metrics.aligned_mse(x - x.mean(), sharp - sharp.mean()) for x in images)
    return float(10 * (before / after).log10())


def main() -> None:
    pages = {p.stem: p for p in sorted(ROOT.glob("docs/gallery/*.md")) if p.stem != "index"}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=pages, default=pages)
    parser.add_argument("--draw", action="store_true", help="also write the pages' pictures")
    options = parser.parse_args()
    for task in options.only:
        names: dict = {}
        blocks = re.findall(r"```python\n(.*?)```", pages[task].read_text("utf-8"), re.DOTALL)
        exec(code := "\n".join(blocks), names)
        if "\nassert " not in code:
            print(f"{task}: {(decibels := gain(names)):+.1f} dB", flush=True)
            if not decibels >= LEAST_GAIN:
                raise SystemExit(f"{pages[task]} gains under {LEAST_GAIN} dB")
        if options.draw and "restored" in names:
            panels = {
                c: shown(as_tensor(names[n]), task) for n, c in CAPTIONS.items() if n in names
            }
            sheet(panels, len(panels)).save(PICTURES / f"{task}.jpg", quality=90)


if __name__ == "__main__":
    main()
