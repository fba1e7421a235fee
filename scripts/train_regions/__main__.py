"""Train the map of the blur, and then the judge, whose trials use the shipped map and prior.

    python scripts/train_regions map PICTURES map.npz
    python scripts/train_regions trials PICTURES TRIALS
    python scripts/train_regions judge TRIALS judge.npz

Every minute a training writes the weights, and beside them its state. Run it again to go on from
there. Several runs may fill the folder of trials at once, if their seeds differ.
"""

import argparse
import math
import random
import sys
from functools import partial
from itertools import islice
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "train_prior"))

import judging
import mapping
import torch
from scenes import Scenes
from streams import stacked, streamed
from torch import nn
from training import Training, add_machine
from trials import Posed, posed, trials

from torchdeblur.core import weights
from torchdeblur.core.devices import choose_device
from torchdeblur.files.atomic import created
from torchdeblur.regions.judge.network import JudgeNetwork
from torchdeblur.regions.map.network import MapNetwork

_DRAWN = 400


def _training(kind: type[nn.Module], options: argparse.Namespace, heavy: str) -> Training:
    return Training(weights.load(kind, options.start) if options.start else kind(), options, heavy)


def train_map(options: argparse.Namespace) -> None:
    training = _training(MapNetwork, options, "read")
    scenes = Scenes(options.pictures, options.drawn, options.workers)
    given = training.network, scenes, training.device, options.batch, options.workers
    training.run(mapping.lesson(*given), options.rate, 0, options.updates)


def make_trials(options: argparse.Namespace) -> None:
    random.seed(options.seed)
    torch.manual_seed(options.seed)
    scenes = Scenes(options.pictures, options.drawn, options.workers)
    device, share = choose_device(options.device, 0), max(options.workers, 1)
    some = partial(stacked, partial(posed, scenes), math.ceil(options.batch / share))
    stream = streamed(some, options.workers)
    for number in range(math.ceil(options.count / options.batch)):
        parts = zip(*islice(stream, share), strict=True)
        batch = trials(Posed(*(torch.cat([x.to(device) for x in own]) for own in parts)))
        with created(options.folder / f"{options.seed}_{number}.pt", overwrite=True) as file:
            torch.save([x.cpu() for x in batch], file)


def train_judge(options: argparse.Namespace) -> None:
    training = _training(JudgeNetwork, options, "forward")
    given = training.network, options.pictures, training.device, options.batch, options.count
    training.run(judging.lesson(*given), options.rate, 0, options.updates)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    mapper, trier, judge = map(parts.add_parser, ("map", "trials", "judge"))
    for part, work in (mapper, train_map), (trier, make_trials), (judge, train_judge):
        part.set_defaults(work=work)
    for part in mapper, judge:
        Training.add_arguments(part, 14000, rate=4e-3, batch=6)
    for part in mapper, trier:
        part.add_argument("--drawn", type=int, default=_DRAWN, help="pages and shapes to generate")
    for part in trier, judge:
        part.add_argument("--count", type=int, default=6000, help="of trials")
    trier.add_argument("pictures", type=Path)
    trier.add_argument("folder", type=Path)
    trier.add_argument("--batch", type=int, default=16)
    add_machine(trier)
    options = parser.parse_args()
    options.work(options)


if __name__ == "__main__":
    main()
