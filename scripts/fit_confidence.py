"""Fits the default estimator's logistic models, and prints them for `blind/auto/tuning.py`.

Run it with `benchmarks` on the path, on sharp pictures that no benchmark scores.
"""

import argparse
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import camera
import harness
import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur.blind.auto.tuning import TUNING

SIDES = 256, 256, 416
SOFT = -2.0
"""The logarithm of a score that no sharp scene reaches."""
PHOTOGRAPH = camera.CURVE | camera.PROCESSED
STILL = [{"shake": 0}, PHOTOGRAPH | {"shake": 0}, PHOTOGRAPH | {"lights": 0.5, "shake": 0}]
SLIGHT = PHOTOGRAPH | {"shake": (3, 8), "roll": (0, 1), "noise": (0.001, 0.008)}
"""Slight blur is the hardest to tell from none, so it gets more cases."""
HARD = PHOTOGRAPH | {"roll": (0.2, 1.2), "shake": (6, 60), "lights": 0.3}
TRIALS = [*camera.TRIALS.values(), *map(camera.Trial, [*STILL, *3 * [SLIGHT], *3 * [HARD]])]


class Recorder(td.AutoEstimator):
    """Keeps every blur, and notes the features by which it would have been judged."""

    def _judged(self, features: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        self.features = {name: float(value) for name, value in features.items()}
        stays, confidence = super()._judged(features)
        return torch.zeros_like(stays), confidence


def outcome(paths: list[Path], number: int) -> dict[str, float]:
    turn, place = divmod(number, len(TRIALS))
    trial, recorder, side = TRIALS[place], Recorder(), SIDES[(turn + place) % len(SIDES)]
    image, truth = trial.shoot(harness.read_picture(paths[number % len(paths)]), number, side)
    if trial.camera.get("shake") == 0:
        recorder(image)
        return recorder.features | {"gain": 0.0, "sharp": True}
    gain = camera.decibels(td.deblur(image, estimator=recorder).image, truth)
    return recorder.features | {"gain": gain - camera.decibels(image, truth), "sharp": False}


def logistic(rows: list[dict[str, float]], model: str, *labels: list[bool]) -> dict[str, float]:
    """By Newton's method, with a Gaussian prior on the weight of each standardised feature.

    Several lists of labels share their weights, and the constant is that of the first.
    """
    names, count = [name for name in getattr(TUNING, model) if name != "constant"], len(labels)
    features = torch.tensor([[row[name] for name in names] for row in rows], dtype=torch.float64)
    centre, spread = features.mean(0), features.std(0)
    constants = torch.eye(count).repeat_interleave(len(rows), 0)
    x = torch.cat([((features - centre) / spread).repeat(count, 1), constants], 1)
    weights, prior = (
        torch.zeros_like(x[0]),
        torch.tensor([count / 8] * len(names) + [0] * count).to(x),
    )
    for _ in range(30):
        chance = (x @ weights).sigmoid()
        slope = x.T @ (chance - torch.tensor(labels).flatten().to(x)) + prior * weights
        weights -= torch.linalg.solve(x.T * (chance * (1 - chance)) @ x + prior.diag(), slope)
    plain = weights[:-count] / spread
    values = [*plain.tolist(), float(weights[-count] - plain @ centre)]
    return {name: round(value, 2) for name, value in zip([*names, "constant"], values, strict=True)}


def report(rows: list[dict[str, float]]) -> None:
    # Some of the scenes are themselves out of focus.
    rows = [row for row in rows if not (row["sharp"] and row["score"] > SOFT)]
    # As if half of all pictures were sharp.
    sharp = [row for row in rows if row["sharp"]]
    even = rows + sharp * (len(rows) // len(sharp) - 2)
    print("sharpness", logistic(even, "sharpness", [bool(row["sharp"]) for row in even]))
    # Few cases fail outright, so the model also learns from those that gain little.
    blurred = [row for row in rows if not row["sharp"]]
    grades = ([row["gain"] >= gain for row in blurred] for gain in (camera.BETTER, 2, 4))
    print("success", logistic(blurred, "success", *grades))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, help="a folder with sharp PNG files below it")
    parser.add_argument("--cases", type=int, default=132, help="how many to simulate")
    options = parser.parse_args()
    torch.set_num_threads(1)
    with Pool() as pool:
        paths = sorted(options.pictures.rglob("*.png"))
        report(pool.map(partial(outcome, paths), range(options.cases), 1))
