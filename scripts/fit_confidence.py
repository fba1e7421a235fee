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

SIDE = 384
TRIALS = [*camera.TRIALS.values(), camera.TRIALS["All four"], camera.Trial({"shake": 0})]
TRIALS += [camera.Trial(camera.CURVE | camera.PROCESSED | {"roll": (0, 0.3), "shake": (3, 50)})]
TRIALS += [camera.Trial(camera.CURVE | camera.PROCESSED | {"lights": 0.5, "shake": 0})]
SLIGHT = camera.Trial(
    camera.CURVE | camera.PROCESSED | {"shake": (3, 8), "roll": (0, 1), "noise": (0.001, 0.008)}
)
CASES = 14 * TRIALS + 44 * [SLIGHT]
"""Slight blur is the hardest to tell from none, so it gets more cases."""
ROLLS = [camera.ROLL, camera.TRIALS["All four"].camera]
ROLLS += [camera.CURVE | camera.PROCESSED | {"roll": (0.2, 1.2), "shake": (6, 45), "lights": 0.3}]
CASES += 36 * [camera.Trial(settings) for settings in ROLLS]


class Recorder(td.AutoEstimator):
    """Keeps every kernel, and notes the signs by which it would have been judged."""

    def _judged(self, fit: td.Fit, signs: dict[str, Tensor]) -> td.Fit:
        self.signs = {name: float(value) for name, value in signs.items()} | {
            "field": fit.field is not None
        }
        return fit


def outcome(paths: list[Path], number: int) -> dict[str, float]:
    trial, recorder = CASES[number], Recorder()
    image, truth = trial.shoot(harness.read_picture(paths[number % len(paths)]), number, SIDE)
    gain = camera.decibels(td.deblur(image, estimator=recorder).image, truth)
    gain -= camera.decibels(image, truth)
    return recorder.signs | {"gain": gain, "sharp": trial.camera.get("shake") == 0}


def logistic(
    rows: list[dict[str, float]], names: list[str], labels: list[bool]
) -> dict[str, float]:
    """By Newton's method, with a unit Gaussian prior on the weight of each standardised sign."""
    signs = torch.tensor([[row[name] for name in names] for row in rows], dtype=torch.float64)
    centre, spread = signs.mean(0), signs.std(0)
    x = torch.cat([(signs - centre) / spread, torch.ones_like(signs[:, :1])], 1)
    weights, prior = torch.zeros_like(x[0]), torch.tensor([1.0] * len(names) + [0.0]).to(x)
    for _ in range(30):
        chance = (x @ weights).sigmoid()
        slope = x.T @ (chance - torch.tensor(labels).to(x)) + prior * weights
        weights -= torch.linalg.solve(x.T * (chance * (1 - chance)) @ x + prior.diag(), slope)
    plain = weights[:-1] / spread
    values = [*plain.tolist(), float(weights[-1] - plain @ centre)]
    return {name: round(value, 2) for name, value in zip([*names, "constant"], values, strict=True)}


def report(rows: list[dict[str, float]]) -> None:
    fields, rows = ([row for row in rows if row["field"] == kind] for kind in (True, False))
    blurred = [row for row in rows if not row["sharp"]]
    models = {
        "sharpness": (rows, [bool(row["sharp"]) for row in rows]),
        "success": (blurred, [row["gain"] >= camera.BETTER for row in blurred]),
        "field_success": (fields, [row["gain"] >= camera.BETTER for row in fields]),
    }
    for model, (cases, labels) in models.items():
        names = [name for name in getattr(TUNING, model) if name != "constant"]
        print(model, logistic(cases, names, labels))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, help="a folder with sharp PNG files below it")
    options = parser.parse_args()
    torch.set_num_threads(1)
    with Pool() as pool:
        paths = sorted(options.pictures.rglob("*.png"))
        report(pool.map(partial(outcome, paths), range(len(CASES)), 1))
