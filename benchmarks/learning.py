"""Ten steps of TV with learnt settings against the best fixed ones, and gradients' memory."""

import harness
import skimage.color
import skimage.data
import torch
from torch import Tensor

import torchdeblur as td

TRAINING, UNSEEN = ["astronaut", "coffee", "rocket", "brick"], ["camera", "chelsea", "coins"]
STEPS, NOISE = 10, 0.003


def batch(names: list[str], count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Blurred crops, their kernels and the truth."""
    crops = []
    for index in range(count):
        pixels = getattr(skimage.data, names[index % len(names)])() / 255
        grey = torch.from_numpy(skimage.color.rgb2gray(pixels) if pixels.ndim == 3 else pixels)
        top, left = (int(torch.randint(n - 128, ())) for n in grey.shape)
        crops.append(grey[None, top : top + 128, left : left + 128].float())
    kernels = td.operators.shake_kernel(17, batch=count).to(device)
    blurred, sharp = harness.observe(
        torch.stack(crops).to(device), kernels, NOISE, int(torch.randint(2**30, ()))
    )
    return blurred, kernels, sharp


def score(layer: td.TV, blurred: Tensor, kernels: Tensor, sharp: Tensor) -> Tensor:
    return td.metrics.psnr(layer(blurred, kernels), sharp).mean()


def trained(data: tuple[Tensor, ...], values: int | None, rounds: int) -> td.TV:
    """A layer with `values` of each setting, or one for all iterations."""
    starts = {"weight": 2e-4, "threshold": 0.05, "coupling": 0.03}
    settings = {name: td.Learnable(value, iterations=values) for name, value in starts.items()}
    layer = td.TV(iterations=STEPS, data_range=1.0, **settings).to(data[0].device)
    optimiser = torch.optim.Adam(layer.parameters(), 0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, rounds)
    for _ in range(rounds):
        rows = torch.randint(len(data[0]), (4,))
        optimiser.zero_grad()
        (-score(layer, *(part[rows] for part in data))).backward()
        torch.nn.utils.clip_grad_norm_(layer.parameters(), 1)
        optimiser.step()
        schedule.step()
    return layer


def learning(device: torch.device) -> None:
    training, unseen = batch(TRAINING, 96, device), batch(UNSEEN, 24, device)
    # The fixed settings are optimised on the unseen pictures themselves, which favours them.
    fixed = trained(unseen, None, 150)
    learnt, seconds = harness.timed(lambda: trained(training, STEPS, 400), device)
    layers = {"Best fixed": fixed, f"One for each step, learnt in {seconds:.0f} s": learnt}
    rows = ([label, score(layer, *unseen).item()] for label, layer in layers.items())
    harness.print_table(["Weight, threshold and coupling", "PSNR on unseen pictures, dB"], rows)


def memory(device: torch.device) -> None:
    blurred, kernels, _ = batch(UNSEEN, 1, device)

    def megabytes(method: type, iterations: int, **options) -> float:
        saved = {}

        def keep(x: Tensor) -> Tensor:
            saved[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
            return x.detach()

        layer = method(iterations=iterations, tolerance=0, **options)
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
            layer(blurred.requires_grad_(), kernels.requires_grad_())
        return sum(saved.values()) / 1e6

    cases = [
        (td.Wiener, {}),
        (td.MEM, {}),
        (td.Variational, {"implicit": True}),
        (td.RL, {}),
    ]
    rows = (
        [f"{m.__name__} {o or ''}", megabytes(m, 50, **o), megabytes(m, 500, **o)] for m, o in cases
    )
    harness.print_table(["Kept for the backward pass, MB", "50 iterations", "500"], rows)


if __name__ == "__main__":
    options = harness.parser(__doc__).parse_args()
    torch.manual_seed(0)
    learning(options.device)
    memory(options.device)
