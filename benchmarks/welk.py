"""Welk's experiments: the cameraman under blur and impulse noise, and a colour picture at dusk.

As in the paper, the cameraman's blur is circular and the restoration does not know it. His
kernels are not published; Levin's fifth and fourth give inputs of about the same SNR. Nor is his
photograph of Paris, so a simulated one stands in, with a kernel as rough as one read off a lamp.
"""

from functools import partial
from pathlib import Path

import harness
import skimage.data
import torch
from torch import Tensor

import torchdeblur as td

EXPERIMENTS = [(4, 0.15), (3, 0.30)]
"""The index of Levin's kernel, and the share of pixels replaced."""
ROWS = [
    ("Input", None, {}, 3.66, 0.26),
    ("RL, 10 iterations", "rl", {"iterations": 10}, 2.28, 0.09),
    ("Regularised RL", "rrrl", {"robust": False, "weight": 0.1, "iterations": 100}, 6.40, 2.32),
    ("Robust RL", "rrrl", {"weight": 0, "iterations": 50}, 6.42, 1.84),
    ("RRRL", "rrrl", {}, 14.41, 7.42),
    ("Variational", "variational", {}, 16.03, 7.52),
    ("Variational, positive", "variational", {"bounds": (0, None)}, 15.42, 7.60),
    ("TV-L1", "tv-l1", {}, "", ""),
]
CONTRAST = 26 / 255
COLOUR_ROWS = [
    ("RL, 20 iterations", td.RL(iterations=20), 1.0),
    ("RL, 30 iterations", td.RL(iterations=30), ""),
    ("Variational", td.Variational(penalty=td.terms.PeronaMalik(CONTRAST)), 83.0),
    (
        "The same, positive",
        td.Variational(penalty=td.terms.PeronaMalik(CONTRAST), bounds=(0, None)),
        "",
    ),
    ("RRRL, TV, 80 iterations", td.RRRL(iterations=80), 5.9),
    (
        "RRRL, Perona-Malik, 300",
        td.RRRL(penalty=td.terms.PeronaMalik(CONTRAST), iterations=300),
        21.5,
    ),
]


def colour(kernel: Tensor) -> None:
    """His figures 7 to 9 and table 1. In a dark scene with few lights, positivity counts."""
    scene = torch.from_numpy(skimage.data.rocket()).movedim(-1, 0)[None, ..., 80:560] / 255
    image, truth = harness.observe(scene.square().to(kernel), kernel, 0.005)
    rough = kernel.sqrt() * (kernel > 0.1 * kernel.max())
    runs = [
        harness.timed(partial(td.deconvolve, image, rough, method), kernel.device)
        for _, method, _ in COLOUR_ROWS
    ]
    rows = [
        [label, float(td.metrics.snr(result, truth)), seconds / runs[0][1], his]
        for (label, _, his), (result, seconds) in zip(COLOUR_ROWS, runs, strict=True)
    ]
    first = ["Input", float(td.metrics.snr(image, truth)), "", ""]
    harness.print_table(["Colour", "SNR, dB", "Time over RL's", "Welk's"], [first, *rows])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("cameraman", type=Path, help="the 256 px cameraman, Set12's 01.png")
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument("--boundary", default="unknown", help="Welk's own is replicate")
    options = parser.parse_args()
    sharp = harness.read_picture(options.cameraman, grey=True).to(options.device)
    kernels, generator = harness.levin_kernels(options.levin), torch.Generator().manual_seed(0)
    inputs = []
    for index, share in EXPERIMENTS:
        kernel = kernels[index].to(options.device)
        draw, impulses = torch.rand(2, *sharp.shape, generator=generator).to(options.device)
        image = td.operators.Blur(kernel, sharp.shape[2:], "circular")(sharp)
        inputs.append((torch.where(draw < share, impulses, image), kernel))

    def row(label, method, settings, first, second):
        images = [
            td.deconvolve(f, k, method, boundary=options.boundary, **settings) if method else f
            for f, k in inputs
        ]
        ours = [float(td.metrics.snr(image, sharp)) for image in images]
        return label, ours[0], first, ours[1], second

    harness.print_table(
        ["SNR, dB", "15% noise", "Welk", "30% noise", "Welk"], (row(*r) for r in ROWS)
    )
    colour(inputs[0][1])


if __name__ == "__main__":
    main()
