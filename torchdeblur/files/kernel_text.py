"""Tables of numbers, as spreadsheets, MATLAB and people write them."""

import csv
import math
import re
import unicodedata

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import NDArray

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|#.*", re.IGNORECASE)
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
"""Digits are the same in every code page, and a title is not read."""
_Row = tuple[int, list[str]]
"""A line's number and its cells."""


def parse_table(data: bytes) -> NDArray[np.float64]:
    """The numbers, or a `ValueError` that names the line and the cause."""
    lines = _lines(_decoded(data))
    numeric = [line for _, line in lines if not re.search(r"[^\W\d_eEdD]", line)]
    separator = _separator(numeric)
    rows = [(number, cells) for number, line in lines if any(cells := _cells(line, separator))]
    rows = _without_titles(rows)
    if not rows:
        raise ValueError("it holds no numbers")
    indent = min(next(n for n, cell in enumerate(cells) if cell) for _, cells in rows)
    rows = [(number, cells[indent:]) for number, cells in rows]
    first, width = rows[0][0], len(rows[0][1])
    for number, cells in rows:
        if bad := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            shown = repr(bad[0][:40]) if bad[0] else "an empty cell"
            raise ValueError(f"line {number}: {shown} is not a number")
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} values; line {first} has {width}")
    plain = str.maketrans("dD,", "ee.")
    table = np.array([[float(cell.translate(plain)) for cell in cells] for _, cells in rows])
    _refuse_ambiguity(rows, table, separator)
    return table


def _decoded(data: bytes) -> str:
    text = str(from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf).best() or "")
    if "\0" in text:
        raise ValueError("it is not a text file")
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _lines(text: str) -> list[tuple[int, str]]:
    matlab = "[" in text and "]" in text and re.search(r"\[\s*[-+.\d][^\]a-zA-Z]*[\s,;]", text)
    result = []
    for number, line in enumerate(text.splitlines(), start=1):
        if re.match(r"\s*(```|#[ \t]|%|sep=|#[^!?/]*$)", line):
            continue
        parts = re.sub(r"^.*=|[\[\]]", " ", line).split(";") if matlab else [line]
        result += [(number, part) for part in parts if part.strip()]
    return result


def _separator(lines: list[str]) -> str:
    lines = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    text = "\n".join(line.rstrip(";\t ") for line in lines)
    if ";" in text or "|" in text:
        return ";" if ";" in text else "|"
    if re.search(r"\d,?\d*\t", text):
        return "\t" if not re.search(r",\t", text) else ","
    # Where spaces alone part two numbers, a comma can only be a decimal one.
    return " " if re.search(r"\d +[-+.\d]", text) or "," not in text else ","


def _cells(line: str, separator: str) -> list[str]:
    line = line.rstrip(";\t ")
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    try:
        cells = line.split() if separator == " " else next(reader, [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_titles(rows: list[_Row]) -> list[_Row]:
    """A title starts with a word. A full line of numbers but for one is a row with a slip."""
    for index, (_, cells) in enumerate(rows):
        first = next(cell for cell in cells if cell)
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        slip = len(cells) == len(rows[-1][1]) and numbers >= max(len(cells) - 1, 1)
        if _NUMBER.fullmatch(first) or _NOT_FINITE.fullmatch(first) or slip:
            return rows[index:]
    return []


def _refuse_ambiguity(rows: list[_Row], table: NDArray[np.float64], separator: str) -> None:
    cells = [cell for _, row in rows for cell in row]
    commas = [cell for cell in cells if "," in cell]
    thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    if commas and (thousands or any("." in cell for cell in cells)):
        raise ValueError(f"the comma in {commas[0]!r} may mark decimals or thousands: write points")
    pairs = separator == "," and table.shape[1] == 2 and not table[:, 0].any()
    if pairs and all(cell.isdigit() for cell in cells):
        raise ValueError("it may be two columns, or one with decimal commas: write it with points")
    for name, lines in ("row", table), ("column", table.T):
        counts = len(lines[0]) > 2 and lines[0, 0] in (0, 1) and (np.diff(lines[0]) == 1).all()
        if counts and ((table % 1).any() or (lines[0] != lines[-1]).any()):
            raise ValueError(f"its first {name} counts up like a heading: remove that")
