"""Train the map of the blur, and then the judge, whose trials use the shipped map and prior.

    python scripts/train_regions map PICTURES map.npz
    python scripts/train_regions trials PICTURES TRIALS
    python scripts/train_regions judge TRIALS judge.npz

Every minute a training writes the weights, and beside them its state. Run it again to go on from
there. Several runs may fill the folder of trials at once, if their seeds differ.
"""

import argparse
import random
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "train_prior"))

import judging
import mapping
import torch
from scenes import Scenes
from training import Training
from trials import trial

from torchdeblur.files.atomic import created
from torchdeblur.regions.judge.network import JudgeNetwork
from torchdeblur.regions.map.network import MapNetwork

_QUALITY = 90


def train_map(options: argparse.Namespace) -> None:
    training = Training(MapNetwork(), options, "read")
    scenes = Scenes(options.pictures, _QUALITY)
    lesson = mapping.lesson(training.network, scenes, training.device, options.batch)
    training.run(lesson, options.rate, 0, options.updates)


def make_trials(options: argparse.Namespace) -> None:
    random.seed(options.seed)
    torch.manual_seed(options.seed)
    scenes = Scenes(options.pictures, _QUALITY)
    for number in range(options.count):
        with created(options.folder / f"{options.seed}_{number}.pt", overwrite=True) as file:
            torch.save(tuple(trial(scenes)), file)


def train_judge(options: argparse.Namespace) -> None:
    training = Training(JudgeNetwork(), options, "forward")
    lesson = judging.lesson(training.network, options.pictures, training.device, options.batch)
    training.run(lesson, options.rate, 0, options.updates)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = parser.add_subparsers(required=True)
    for name, work, updates in ("map", train_map, 14000), ("judge", train_judge, 11000):
        (part := parts.add_parser(name)).set_defaults(work=work)
        Training.add_arguments(part, updates, rate=4e-3, batch=6)
    (part := parts.add_parser("trials")).set_defaults(work=make_trials)
    part.add_argument("pictures", type=Path)
    part.add_argument("folder", type=Path)
    part.add_argument("--count", type=int, default=6000)
    part.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    options.work(options)


if __name__ == "__main__":
    main()
