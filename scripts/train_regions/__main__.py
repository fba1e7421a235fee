"""Train the map, the network for moving subjects, and the judge, whose trials use shipped ones.

    python scripts/train_regions map PICTURES map.npz
    python scripts/train_regions subject PICTURES subject.npz
    python scripts/train_regions trials PICTURES TRIALS
    python scripts/train_regions judge TRIALS judge.npz

With `--subjects`, the last two make the judge's reader for the work of the subject's network.

Every minute a training writes the weights, and beside them its state. Run it again to go on from
there. Several runs may fill the folder of trials at once, if their seeds differ.
"""

import argparse
import math
import random
import sys
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "train_prior"))

import judging
import mapping
import parting
import subject_trials
import torch
import trials
from scenes import Scenes
from streams import stacked, streamed
from torch import nn
from training import Training, add_machine

from torchdeblur.core import weights
from torchdeblur.core.devices import choose_device
from torchdeblur.files.atomic import created
from torchdeblur.nonblind.subject.network import SubjectNetwork
from torchdeblur.regions.judge import sight
from torchdeblur.regions.judge.network import JudgeNetwork, Reader
from torchdeblur.regions.map.network import MapNetwork

_DRAWN = 400


def _training(kind: type[nn.Module], options: argparse.Namespace, heavy: str) -> Training:
    return Training(weights.load(kind, options.start) if options.start else kind(), options, heavy)


def from_scenes(
    kind: type[nn.Module], heavy: str, lesson: Callable, options: argparse.Namespace
) -> None:
    training = _training(kind, options, heavy)
    scenes = Scenes(options.pictures, options.drawn, options.workers)
    given = training.network, scenes, training.device, options.batch, options.workers
    training.run(lesson(*given), options.rate, 0, options.updates)


def make_trials(options: argparse.Namespace) -> None:
    random.seed(options.seed)
    torch.manual_seed(options.seed)
    scenes = Scenes(options.pictures, options.drawn, options.workers)
    device, share = choose_device(options.device, 0), max(options.workers, 1)
    kind = subject_trials if options.subjects else trials
    some = partial(stacked, partial(kind.posed, scenes), math.ceil(options.batch / share))
    stream = streamed(some, options.workers)
    for number in range(math.ceil(options.count / options.batch)):
        parts = zip(*islice(stream, share), strict=True)
        batch = kind.trials(*(torch.cat([x.to(device) for x in own]) for own in parts))
        with created(options.folder / f"{options.seed}_{number}.pt", overwrite=True) as file:
            torch.save([x.cpu() for x in batch], file)


def train_judge(options: argparse.Namespace) -> None:
    if options.subjects and not options.start:
        training = Training(weights.load(JudgeNetwork, sight._WEIGHTS).after, options, "forward")
    else:
        training = _training(Reader if options.subjects else JudgeNetwork, options, "forward")
    given = training.network, options.pictures, training.device, options.batch, options.count
    training.run(judging.lesson(*given), options.rate, 0, options.updates)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    mapper, parter, trier, judge = map(parts.add_parser, ("map", "subject", "trials", "judge"))
    mapper.set_defaults(work=partial(from_scenes, MapNetwork, "read", mapping.lesson))
    parter.set_defaults(work=partial(from_scenes, SubjectNetwork, "revised", parting.lesson))
    trier.set_defaults(work=make_trials)
    judge.set_defaults(work=train_judge)
    for part in mapper, parter, judge:
        Training.add_arguments(part, 14000, rate=4e-3, batch=6)
    for part in mapper, parter, trier:
        part.add_argument("--drawn", type=int, default=_DRAWN, help="pages and shapes to generate")
    for part in trier, judge:
        part.add_argument("--count", type=int, default=6000, help="of trials")
        part.add_argument("--subjects", action="store_true", help="of the subject's network")
    trier.add_argument("pictures", type=Path)
    trier.add_argument("folder", type=Path)
    trier.add_argument("--batch", type=int, default=16)
    add_machine(trier)
    options = parser.parse_args()
    options.work(options)


if __name__ == "__main__":
    main()
