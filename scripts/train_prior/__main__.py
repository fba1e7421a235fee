"""Train the learned prior: first as a denoiser, and then through the steps.

    python scripts/train_prior PICTURES weights.npz

Every minute it writes the weights, which `Learned(weights=...)` reads, and beside them its state.
Run the same command again to go on from there.
"""

import argparse
import math
import random
import time
from pathlib import Path
from statistics import mean

import lessons
import torch
from optimiser import Optimiser
from scenes import Scenes

from torchdeblur.core.devices import choose_device
from torchdeblur.files.atomic import created
from torchdeblur.nonblind.network import weights
from torchdeblur.nonblind.network.unet import STEPS, Network

_DENOISING_RATE, _WARM_UP = 6e-3, 50


@torch.no_grad()
def untrained() -> Network:
    """Half-quadratic splitting at falling levels. The network reads nothing but the image yet."""
    network = Network()
    head, tail = network.stages[0].head, network.stages[0].tail
    head.weight[:, :3] *= 5
    tail.weight *= 0.3
    for unread in head.weight[:, 3:], network.survey.weight, tail.weight[4 * 3 :], tail.bias:
        unread.zero_()
    # Logarithms of the level, the couplings and the limit: at a noise of 0.01, and their slopes.
    level, slope = torch.logspace(-1.5, -1.8, STEPS).log(), torch.linspace(0.5, 0.7, STEPS)
    cautious = torch.tensor([0.12, 0.04]).log() + 2 * (math.log(0.01) - level[:, None])
    limit = torch.full((STEPS, 1), 0.04).log()
    network.schedule[:, 0] = torch.cat([level[:, None], cautious - 1.5, cautious, limit], 1)
    network.schedule[:, 1] = torch.stack([slope, *[2 - 2 * slope] * 4, slope], 1)
    network.schedule[:, 2] = 0.55 * network.schedule[:, 1]
    return network


def repeat_first_stage(network: Network) -> None:
    """Only the first learns to denoise, and all steps start from that."""
    for stage in network.stages[1:]:
        stage.load_state_dict(network.stages[0].state_dict())


def has_bfloat16(device: torch.device) -> bool:
    """In hardware. Where it is emulated, it is ten times slower than single precision."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = result.add_argument
    add("pictures", type=Path, help="a folder of sharp photographs")
    add("weights", type=Path, help="the file to write")
    add("--start", type=Path, help="weights to go on from, which skips the denoising")
    add("--denoising", type=int, default=4000, help="updates as a denoiser")
    add("--updates", type=int, default=20000, help="updates through the steps")
    add("--rate", type=float, default=2e-3, help="their size, which falls to nothing at the end")
    add("--batch", type=int, default=2, help="pictures in a pass")
    add("--passes", type=int, default=2, help="passes in an update")
    add("--drawn", type=int, default=270, help="pages and shapes to generate")
    add("--credit", default=weights.CREDIT, help="whose pictures they are, to store in the file")
    add("--device", help="by default a GPU if there is one")
    add("--seed", type=int, default=0)
    return result


def main(options: argparse.Namespace) -> None:
    device, state = choose_device(options.device, 0), options.weights.with_suffix(".state")
    torch.manual_seed(options.seed)
    network = (weights.load(options.start) if options.start else untrained()).to(device)
    optimiser = Optimiser(network)
    if state.exists():
        optimiser.load_state_dict(torch.load(state, device, weights_only=True))
    random.seed(options.seed + optimiser.updates)
    torch.manual_seed(options.seed + optimiser.updates)
    if has_bfloat16(device):
        network.unet = torch.autocast(device.type, torch.bfloat16)(network.unet)
    scenes, losses, saved = Scenes(options.pictures, options.drawn), [], time.monotonic()

    def save() -> None:
        with created(state, overwrite=True) as file:
            torch.save(optimiser.state_dict(), file)
        with created(options.weights, overwrite=True) as file:
            weights.save(optimiser.mean, file, options.credit)
        print(f"update {optimiser.updates}: loss {mean(losses):.3f}", flush=True)
        losses.clear()

    first = 0 if options.start else options.denoising
    denoising = lessons.denoising(network, scenes, device)
    deconvolving = lessons.deconvolving(network, scenes, device, options.batch)
    for lesson, passes, rate, begin, end in (
        (denoising, 1, _DENOISING_RATE, 0, first),
        (deconvolving, options.passes, options.rate, first, first + options.updates),
    ):
        while (now := optimiser.updates) < end:
            for _ in range(passes):
                loss = next(lesson)
                (loss / passes).backward()
                losses.append(loss.item())
            left = (end - now) / (end - begin)
            optimiser.step(rate * min((now - begin + 1) / _WARM_UP, 1, 1.5 * left))
            if lesson is denoising:
                repeat_first_stage(network)
            if time.monotonic() > saved + 60 or left * (end - begin) < 1.5:
                save()
                saved = time.monotonic()


if __name__ == "__main__":
    main(parser().parse_args())
