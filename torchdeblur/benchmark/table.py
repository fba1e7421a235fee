"""The scores of a benchmark, as tables and as a plot."""

import csv
import io
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from statistics import mean, median
from typing import Any

from ..files.atomic import created
from ..plots import pyplot

Row = dict[str, Any]
COLUMNS: dict[str, tuple[str, Callable[[list[float]], float], int]] = {
    "Kernel's PSNR, dB": ("kernel_psnr", mean, 2),
    "Mean ratio": ("error_ratio", mean, 2),
    "Under 2": ("error_ratio", lambda ratios: sum(r < 2 for r in ratios), 0),
    "Under 3": ("error_ratio", lambda ratios: sum(r < 3 for r in ratios), 0),
    "Similarity": ("similarity", mean, 2),
    "Image's PSNR, dB": ("psnr", mean, 2),
    "SSIM": ("ssim", mean, 3),
    "Registered PSNR, dB": ("registered_psnr", mean, 2),
    "Seconds": ("seconds", median, 2),
}
"""Each one's measure in the rows, how it is gathered, and its decimals."""
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}"}


@dataclass(frozen=True)
class Table:
    """The scores of several methods on one data set. Printed, it is Markdown.

    Attributes:
        name: The protocol's.
        rows: One for each `method` and `case`, with those that apply of `psnr`, `ssim`,
            `registered_psnr`, `kernel_psnr`, `error_ratio`, `similarity` and `seconds`.
    """

    name: str
    rows: list[Row]

    def _values(self, method: str, measure: str) -> list[float]:
        return [row[measure] for row in self.rows if row["method"] == method and measure in row]

    def summary(self) -> dict[str, dict[str, float]]:
        """For each method, the columns that it has."""
        return {
            method: {
                title: gather(values)
                for title, (measure, gather, _) in COLUMNS.items()
                if (values := self._values(method, measure))
            }
            for method in dict.fromkeys(row["method"] for row in self.rows)
        }

    def _cells(self, escaped: Callable[[str], str]) -> list[list[str]]:
        summary = self.summary()
        titles = [title for title in COLUMNS if any(title in own for own in summary.values())]
        lines = [["Method", *titles]]
        for method, own in summary.items():
            numbers = (f"{own[t]:.{COLUMNS[t][2]}f}" if t in own else "" for t in titles)
            lines.append([escaped(" ".join(method.split())), *numbers])
        return lines

    def markdown(self) -> str:
        head, *body = self._cells(lambda text: re.sub(r"([\\`*_<>\[\]|&~$])", r"\\\1", text))
        return "\n".join(f"| {' | '.join(line)} |" for line in (head, ["---"] * len(head), *body))

    __str__ = _repr_markdown_ = markdown

    def latex(self) -> str:
        """A `tabular` that needs no package."""

        def escaped(text: str) -> str:
            return re.sub(r"[\\~^<>|[&%$#_{}]", lambda c: _LATEX.get(c[0], "\\" + c[0]), text)

        head, *body = (" & ".join(line) + r" \\" for line in self._cells(escaped))
        begin = rf"\begin{{tabular}}{{l{'r' * head.count('&')}}}"
        return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])

    def csv(self) -> str:
        """Every row. Text that a spreadsheet would run or read as a number gets a quote first."""
        names = list(dict.fromkeys(key for row in self.rows for key in row))
        (writer := csv.DictWriter(text := io.StringIO(), names)).writeheader()
        for row in self.rows:
            texts = {
                k: f"'{v}" for k, v in row.items() if isinstance(v, str) and not v[:1].isalpha()
            }
            writer.writerow(row | texts)
        return text.getvalue()

    def plot(self) -> Any:
        """A matplotlib figure of how the error ratios are spread, or without those, the PSNRs."""
        figure, axes = pyplot().subplots(figsize=(6, 4), layout="constrained")
        measures = {"error_ratio": "Error ratio", "psnr": "PSNR, dB", "similarity": "Similarity"}
        methods = [method for method in self.summary() if method != "true kernel"]
        measure = next(
            (m for m in measures if any(self._values(own, m) for own in methods)), "psnr"
        )
        spreads = {
            method: [x for x in self._values(method, measure) if math.isfinite(x)]
            for method in methods
        }
        lines = {method: axes.ecdf(values) for method, values in spreads.items() if values}
        for text in axes.legend(lines.values(), lines, loc="lower right").get_texts():
            text.set_parse_math(False)
        axes.set(xlabel=measures[measure], ylabel="Share of the cases under it", ylim=(0, 1.02))
        if measure == "error_ratio":
            axes.set_xlim(1, 5)
        return figure

    def save(self, folder: str | PathLike[str]) -> None:
        """As NAME.md, .csv and .tex, and with matplotlib as .pdf and .svg."""
        texts = {
            "md": self.markdown() + "\n",
            "csv": "\ufeff" + self.csv(),
            "tex": self.latex() + "\n",
        }
        for suffix, text in texts.items():
            with created(Path(folder, f"{self.name}.{suffix}"), overwrite=True) as file:
                file.write(text.encode(errors="backslashreplace"))
        if find_spec("matplotlib"):
            figure = self.plot()
            for suffix in "pdf", "svg":
                with created(Path(folder, f"{self.name}.{suffix}"), overwrite=True) as file:
                    figure.savefig(file, format=suffix)
            pyplot().close(figure)
