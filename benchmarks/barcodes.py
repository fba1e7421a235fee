"""Blurred codes that zxing-cpp cannot read, and pictures that hold none."""

from functools import partial
from pathlib import Path
from statistics import median

import codes
import harness
import numpy as np
import torch
from PIL import Image

import torchdeblur as td


def without_codes(count):
    """Blurred pieces of photographs and of print, and labels of random bars or squares."""
    for seed in range(count):
        draw = np.random.default_rng(seed)
        page = harness.text_page(60, 90, 9, seed)[0, 0].numpy()
        bars = np.tile(np.repeat(np.arange(59) % 2, draw.choice([1, 1, 2, 2, 3, 4], 59)), (40, 1))
        marks = [np.ones((20, 20)), page, bars, draw.integers(2, size=(25, 25))][seed % 4]
        marks = np.pad(marks, 8, constant_values=1)
        yield None, codes.photograph(draw, marks, 170 / max(marks.shape), draw.uniform(1, 4))


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--real", type=Path, help="a folder of NAME.png, with its text in NAME.txt")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    seeds, paths = (
        range(options.seed, options.seed + options.count),
        options.real.glob("*.png") if options.real else [],
    )
    sets = {
        "Real": [
            (
                p.with_suffix(".txt").read_text().strip(),
                np.array(Image.open(p).convert("RGBA"))[..., :3],
            )
            for p in sorted(paths)
        ],
        "QR": map(partial(codes.unreadable, "qr"), seeds),
        "QR, versions 7 to 10": map(partial(codes.unreadable, "qr", large=True), seeds[::5]),
        "EAN-13": map(partial(codes.unreadable, "ean"), seeds[::2]),
        "No code": without_codes(2 * options.count),
    }

    def outcome(text, pixels):
        image = torch.atleast_3d(torch.from_numpy(pixels)).movedim(2, 0).to(options.device)
        code, seconds = harness.timed(partial(td.barcodes.restore, image), options.device)
        return code.text is not None and code.text == text, code.text not in (None, text), seconds

    def row(name):
        right, wrong, seconds = zip(*(outcome(*case) for case in sets[name]), strict=True)
        return name, len(right), sum(right), sum(wrong), median(seconds)

    harness.print_table(
        ["Pictures", "Tried", "Read", "Wrongly", "Seconds"], map(row, filter(sets.get, sets))
    )
    if real := [pixels for _, pixels in sets["Real"][::3]]:
        works = (lambda f=f: [*map(f, real)] for f in (td.barcodes.restore, td.deblur))
        ours, plain = harness.median_seconds([*works], options.device, 1)
        print(f"\nThe real ones take {ours / plain:.2f} times as long as deblur.")


if __name__ == "__main__":
    main()
