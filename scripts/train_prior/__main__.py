"""Train the learned prior: as a denoiser, then through the steps, and last under sampling.

    python scripts/train_prior PICTURES weights.npz

Every minute it writes the weights, which `Learned(weights=...)` reads, and beside them its state.
Run the same command again to go on from there.
"""

import argparse
import math

import lessons
import torch
from scenes import Scenes
from training import Training

from torchdeblur.nonblind.network import weights
from torchdeblur.nonblind.network.unet import STEPS, Network

_DENOISING_RATE, _SAMPLING_RATE = 6e-3, 3e-4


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


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    Training.add_arguments(parser, updates=20000, rate=2e-3, batch=2)
    add = parser.add_argument
    add(
        "--denoising", type=int, default=4000, help="updates as a denoiser, unless there is a start"
    )
    add("--sampling", type=int, default=2000, help="updates for super-resolution and holes")
    add("--passes", type=int, default=2, help="passes in an update")
    add("--drawn", type=int, default=270, help="pages and shapes to generate")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    network = weights.load(options.start) if options.start else untrained()
    training, first = Training(network, options, "unet"), 0 if options.start else options.denoising
    given = network, Scenes(options.pictures, options.drawn, options.workers), training.device
    denoising = lessons.denoising(*given)
    deconvolving = lessons.deconvolving(*given, options.batch, options.workers)
    training.run(denoising, _DENOISING_RATE, 0, first, 1, lambda: repeat_first_stage(network))
    second, taught = first + options.updates, options.weights.with_suffix(".teacher.npz")
    training.run(deconvolving, options.rate, first, second, options.passes)
    if training.optimiser.updates < second:
        print("Time ran out before the lesson of sampling. Run it again to go on.")
        return
    if training.optimiser.updates == second:
        training.save(taught)
    teacher = weights.load(taught).requires_grad_(False).to(training.device)
    sampling = lessons.sampling(network, teacher, *given[1:], options.batch, options.workers)
    training.run(sampling, _SAMPLING_RATE, second, second + options.sampling, 3)


if __name__ == "__main__":
    main()
