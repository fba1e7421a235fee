"""Fits the default estimator's logistic models, and prints them for `blind/auto/tuning.py`.

Run it with `benchmarks` on the path, on sharp pictures that no benchmark scores. The review
reads the other models' chance, so fit it with `--review` once their weights are in place.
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
from torchdeblur.blind.auto import review
from torchdeblur.blind.auto.confidence import is_point
from torchdeblur.blind.auto.field.survey import Survey, lengths
from torchdeblur.blind.auto.light import Light
from torchdeblur.blind.auto.tuning import TUNING

SIDE = 448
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
GRADES = camera.BETTER, 2.0, 4.0
"""Gains in dB. Few cases fail outright, so the review also learns from those that gain little."""


class Recorder(td.AutoEstimator):
    """Keeps every kernel, and notes the signs by which it would have been judged."""

    def _judged(self, fit: td.Fit, signs: dict[str, Tensor]) -> td.Fit:
        self.signs = {name: float(value) for name, value in signs.items()} | {
            "field": fit.field is not None
        }
        return fit

    def _reviewed(self, light: Light, fit: td.Fit) -> td.Fit:
        return fit


class Reviewer(td.AutoEstimator):
    """Notes the signs by which the chosen blur would have been reviewed."""

    def _reviewed(self, light: Light, fit: td.Fit) -> td.Fit:
        signs = {} if is_point(fit) else review.signs_of(Survey(light, fit, int(lengths(fit))))
        self.signs = {name: float(value) for name, value in signs.items()}
        return fit


def outcome(kind: type[Recorder | Reviewer], paths: list[Path], number: int) -> dict[str, float]:
    trial, recorder = CASES[number], kind()
    image, truth = trial.shoot(harness.read_picture(paths[number % len(paths)]), number, SIDE)
    gain = camera.decibels(td.deblur(image, estimator=recorder).image, truth)
    gain -= camera.decibels(image, truth)
    return recorder.signs | {"gain": gain, "sharp": trial.camera.get("shake") == 0}


def logistic(rows: list[dict[str, float]], model: str, *labels: list[bool]) -> dict[str, float]:
    """By Newton's method, with a Gaussian prior on the weight of each standardised sign.

    Several lists of labels share their weights, and the constant is that of the first.
    """
    names, count = [name for name in getattr(TUNING, model) if name != "constant"], len(labels)
    signs = torch.tensor([[row[name] for name in names] for row in rows], dtype=torch.float64)
    centre, spread = signs.mean(0), signs.std(0)
    constants = torch.eye(count).repeat_interleave(len(rows), 0)
    x = torch.cat([((signs - centre) / spread).repeat(count, 1), constants], 1)
    weights, prior = torch.zeros_like(x[0]), torch.tensor([count] * len(names) + [0] * count).to(x)
    for _ in range(30):
        chance = (x @ weights).sigmoid()
        slope = x.T @ (chance - torch.tensor(labels).flatten().to(x)) + prior * weights
        weights -= torch.linalg.solve(x.T * (chance * (1 - chance)) @ x + prior.diag(), slope)
    plain = weights[:-count] / spread
    values = [*plain.tolist(), float(weights[-count] - plain @ centre)]
    return {name: round(value, 2) for name, value in zip([*names, "constant"], values, strict=True)}


def report_review(rows: list[dict[str, float]]) -> None:
    rows = [row for row in rows if "promise" in row]
    labels = ([row["gain"] >= grade for row in rows] for grade in GRADES)
    print("review", logistic(rows, "review", *labels))


def report(rows: list[dict[str, float]]) -> None:
    fields, rows = ([row for row in rows if row["field"] == kind] for kind in (True, False))
    blurred = [row for row in rows if not row["sharp"]]
    models = {
        "sharpness": (rows, [bool(row["sharp"]) for row in rows]),
        "success": (blurred, [row["gain"] >= camera.BETTER for row in blurred]),
        "field_success": (fields, [row["gain"] >= camera.BETTER for row in fields]),
    }
    for model, (cases, labels) in models.items():
        print(model, logistic(cases, model, labels))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path, help="a folder with sharp PNG files below it")
    parser.add_argument("--review", action="store_true", help="fit the last model instead")
    options = parser.parse_args()
    kind, summary = (Reviewer, report_review) if options.review else (Recorder, report)
    torch.set_num_threads(1)
    with Pool() as pool:
        paths = sorted(options.pictures.rglob("*.png"))
        summary(pool.map(partial(outcome, kind, paths), range(len(CASES)), 1))
