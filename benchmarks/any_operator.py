"""Super-resolution, blind bursts, and two races with deepinv beyond one convolution."""

from functools import partial
from pathlib import Path
from statistics import mean

import harness
import torch

import torchdeblur as td
from torchdeblur.operators import Blur, Downsample, gaussian_kernel, shake_kernel

KERNEL, NOISE = gaussian_kernel(11, 1.6), 0.01


def noisy(image):
    draw = torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    return image + NOISE * draw.to(image.device)


def psnr(image, truth):
    return float(td.metrics.psnr(image.clamp(0, 1), truth))


def resolution(pictures):
    def scores(sharp):
        operator = Downsample(2) @ Blur(KERNEL.to(sharp), sharp.shape[2:], "circular")
        small = noisy(operator(sharp))
        results = (td.deconvolve(small, operator, method) for method in ("tv", "learned"))
        return [psnr(x, sharp) for x in (Downsample(2).start(small), *results)]

    means = map(mean, zip(*map(scores, pictures), strict=True))
    harness.print_table(["2× super-resolution", "Bicubic", "tv", "learned"], [["PSNR, dB", *means]])


def bursts(pictures):
    def row(number, picture):
        generator, (height, width) = torch.Generator().manual_seed(number), picture.shape[2:]
        scene = picture[..., height // 2 - 150 :, width // 2 - 150 :][..., :300, :300]
        frames = []
        for kernel in shake_kernel(21, batch=4, generator=generator).to(scene):
            top, left = torch.randint(9, (2,), generator=generator)
            frames.append(Blur(kernel[0], (280, 280))(scene)[..., top:, left:][..., :272, :272])
        frames, truth = noisy(torch.cat(frames)), scene[0, :, 14:-14, 14:-14]
        results = *td.deblur(frames).image, td.deblur(frames, burst=True).image[0]
        *alone, joint = (-10 * td.metrics.aligned_mse(x, truth, 20, 12).log10() for x in results)
        return number, float(max(alone)), float(joint), float(joint - max(alone))

    rows = [row(*own) for own in enumerate(pictures)]
    means = ["Mean", *(mean(row[n] for row in rows) for n in (1, 2, 3))]
    harness.print_table(["Picture", "Best frame alone, dB", "Four", "Gain"], [*rows, means])


def variation(pictures):
    import deepinv

    sharp = pictures[0][..., :256, :256]
    device, kernel = sharp.device, KERNEL.to(sharp)
    operator = Downsample(2) @ Blur(kernel, (256, 256), "circular")
    physics = deepinv.physics.Downsampling((3, 256, 256), kernel[None, None], 2, device=device)
    small, theirs = noisy(operator(sharp)), []

    def peer(weight, step, inner, steps):
        prior, start = deepinv.optim.TVPrior(n_it_max=inner), Downsample(2).start(small)
        options = {"lambda_reg": weight, "stepsize": step, "max_iter": steps}
        options["custom_init"] = lambda *_: {"est": (start, start)}
        return deepinv.optim.ADMM(deepinv.optim.L2(), prior, **options)(small, physics)

    # Its prox is in closed form here. Both get its best weight, and it gets its quickest setting.
    weight = max((2e-4, 4e-4, 8e-4), key=lambda w: psnr(peer(w, 30.0, 5, 30), sharp))
    goal = psnr(peer(weight, 30.0, 10, 60), sharp) - 0.05
    counts = 1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45

    def soonest(work):
        steps = next((n for n in counts if psnr(work(n), sharp) >= goal), None)
        return steps and (harness.median_seconds([partial(work, steps)], device)[0], steps)

    for step in 10.0, 30.0, 100.0:
        theirs += filter(
            None, (soonest(partial(peer, weight, step, inner)) for inner in (2, 5, 15))
        )
    ours = soonest(lambda n: td.TV(weight=weight, iterations=n, data_range=1.0)(small, operator))
    harness.print_table(
        ["TV to, dB", "deepinv's steps", "Ours", "Sooner by"],
        [[goal, min(theirs)[1], ours[1], min(theirs)[0] / ours[0]]],
    )


def wiener(pictures):
    import deepinv

    batch = torch.cat([x[..., :128, :128] for x in pictures])
    kernel = shake_kernel(15, generator=torch.Generator().manual_seed(0)).to(batch)
    image = noisy(Blur(kernel, (128, 128), "replicate")(batch)).requires_grad_()
    weight = torch.nn.Parameter(batch.new_tensor(0.01))
    layer = td.Wiener(weight=weight, data_range=1.0)

    def theirs():
        physics = deepinv.physics.BlurFFT(batch.shape[1:], kernel[None, None], device=batch.device)
        return physics.prox_l2(torch.zeros_like(image), image, 1 / weight)

    steps = [
        lambda f=f: (f() - batch).square().mean().backward()
        for f in (partial(layer, image, kernel), theirs)
    ]
    ours, peer = harness.median_seconds(steps, batch.device, 15)
    harness.print_table(
        ["A training step through Wiener", "Over deepinv's"], [["Time", ours / peer]]
    )


def main():
    parts = {work.__name__: work for work in (resolution, bursts, variation, wiener)}
    parser = harness.parser(__doc__)
    parser.add_argument("kodak", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    paths = sorted(options.kodak.glob("*.png"))
    for name in options.only:
        parts[name]([harness.read_picture(path).to(options.device) for path in paths])


if __name__ == "__main__":
    main()
