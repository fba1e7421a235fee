"""Scores kernels on a data set, case by case, and takes up again where a run was interrupted."""

import argparse
import ast
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mean, median
from typing import Any

import harness
import numpy as np
import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur.datasets import Sample

Row = dict[str, Any]
Error = Callable[[Sample, Tensor], float]
"""The mean squared error of a case restored with a kernel."""


def parser(description: str | None, kernel_size: int) -> argparse.ArgumentParser:
    result = harness.parser(description)
    add = result.add_argument
    add("data", type=Path, help="the data set's folder")
    add("--estimator", nargs="*", help="names, with options as in mapk:prior=gaussian")
    add("--kernels", nargs="*", type=Path, default=[], help="saved kernels: .npz files or folders")
    add("--kernel-size", type=int, default=kernel_size, help="0 lets the estimator choose")
    add("--only", nargs="*", default=[""], metavar="ENDING", help="cases whose names end so")
    add("--end-to-end", action="store_true", help="also score deconvolve with each kernel")
    add("--output", type=Path, default=Path("results"))
    return result


def estimator_source(
    spec: str, size: int | None, device: torch.device
) -> Callable[[Sample], Tensor]:
    name, *pairs = spec.split(":")
    options = {key: _literal(value) for key, value in (pair.split("=") for pair in pairs)}
    return lambda case: td.estimate_kernel(case.blurred.to(device), size, name, **options).cpu()


def saved_source(path: Path) -> Callable[[Sample], Tensor]:
    """Kernels of true convolutions, under the cases' names in an archive or a folder."""

    def read(case: Sample) -> Tensor:
        if path.is_file():
            return torch.from_numpy(np.load(path)[case.name].astype(np.float32)).clamp_min(0)
        files = sorted(path.glob(f"{case.name}.*")) or sorted(path.glob(f"{case.name}_*"))
        if not files:
            raise SystemExit(f"{path} has no kernel named {case.name}")
        return torch.from_numpy(td.files.read_kernel(files[0]).astype(np.float32)).clamp_min(0)

    return read


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


class Journal:
    """Finished rows on disk. They are reused only for the same data, code and arguments."""

    def __init__(self, path: Path, context: object) -> None:
        digest = hashlib.sha256(repr(context).encode())
        for source in sorted(Path(td.__file__).parent.rglob("*.py")):
            digest.update(source.read_bytes())
        self.path, self.context, self.rows = path, digest.hexdigest(), {}
        for line in path.read_text().splitlines() if path.exists() else []:
            if line.endswith("}}") and (entry := json.loads(line))["context"] == self.context:
                self.rows[entry["key"]] = entry["row"]

    def row(self, key: str, compute: Callable[..., Row], *arguments: Any) -> Row:
        if key not in self.rows:
            self.rows[key] = compute(*arguments)
            with self.path.open("a") as file:
                # The leading break ends a line that a kill cut short.
                file.write(
                    "\n" + json.dumps({"context": self.context, "key": key, "row": self.rows[key]})
                )
        return self.rows[key]


def run(
    name: str, data: Sequence[Sample], error: Error, final: Error, options: argparse.Namespace
) -> None:
    """Print the table, and write the CSV and the plot. `final` scores the default restoration."""
    cases = [case for case in data if case.name.endswith(tuple(options.only))]
    options.output.mkdir(parents=True, exist_ok=True)
    context = options.data.resolve(), options.kernel_size, options.end_to_end, options.device.type
    journal = Journal(options.output / f"{name}.jsonl", context)
    specs = (
        options.estimator if options.estimator is not None else [] if options.kernels else ["auto"]
    )
    sources = {"true kernel": lambda case: case.kernel}
    sources |= {s: estimator_source(s, options.kernel_size or None, options.device) for s in specs}
    sources |= {str(path): saved_source(path) for path in options.kernels}

    def score(label: str, case: Sample) -> Row:
        kernel, seconds = harness.timed(lambda: sources[label](case), options.device)
        row = {"kernels": Path(label).stem if label not in specs else label, "case": case.name}
        row["similarity"] = float(td.metrics.kernel_similarity(kernel, case.kernel))
        row["seconds"] = seconds if label in specs else None
        scored = case.sharp is not None
        row["mse"] = error(case, kernel) if scored else None
        row["final_mse"] = final(case, kernel) if scored and options.end_to_end else None
        return row

    def scores(label: str) -> list[Row]:
        return harness.shared_map(
            lambda c: journal.row(f"{label}/{c.name}", score, label, c), cases
        )

    results = [scores(label) for label in sources]
    if not harness.is_first_rank():
        return
    for rows in results:
        for row, true in zip(rows, results[0], strict=True):
            row["error_ratio"] = row["mse"] and row["mse"] / true["mse"]
    summaries = [summary(rows) for rows in results]
    harness.print_table(list(summaries[0]), [list(s.values()) for s in summaries])
    harness.write_csv(options.output / f"{name}.csv", [row for rows in results for row in rows])
    if any(row["error_ratio"] for row in results[0]):
        plot(results[1:], options.output / f"{name}.png")


def summary(rows: list[Row]) -> Row:
    def column(key: str) -> list[float]:
        return [row[key] for row in rows if row[key] is not None]

    result: Row = {"Kernels": rows[0]["kernels"]}
    if ratios := column("error_ratio"):
        result["PSNR, dB"] = float(np.mean(-10 * np.log10(column("mse"))))
        result["Mean ratio"] = mean(ratios)
        result |= {f"Under {n}": f"{sum(r < n for r in ratios)}/{len(ratios)}" for n in (2, 3, 5)}
    if errors := column("final_mse"):
        result["End to end, dB"] = float(np.mean(-10 * np.log10(errors)))
    result |= {"Similarity": mean(column("similarity")), "Least": min(column("similarity"))}
    return result | {"Seconds": median(column("seconds")) if column("seconds") else ""}


def plot(results: list[list[Row]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for rows in results:
        axes.ecdf([r["error_ratio"] for r in rows if r["error_ratio"]], label=rows[0]["kernels"])
    axes.set(xlim=(1, 5), ylim=(0, 1.02), xlabel="Error ratio", ylabel="Share of cases under it")
    axes.legend(loc="lower right")
    figure.savefig(path)
