"""What all the benchmark scripts share: arguments, timing and tables."""

import argparse
import os
import random
import string
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

import torchdeblur as td
from torchdeblur.core.devices import own_device
from torchdeblur.core.ranks import shared_map as shared_map
from torchdeblur.datasets import read_tensor

T = TypeVar("T")


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", type=own_device, default="cpu")
    return result


def timed(work: Callable[[], T], device: torch.device) -> tuple[T, float]:
    """The result and the seconds it took, with the device's queue empty at both ends."""
    synchronise = torch.get_device_module(device).synchronize
    synchronise()
    start = time.perf_counter()
    result = work()
    synchronise()
    return result, time.perf_counter() - start


def command(arguments: list[str], device: torch.device) -> tuple[float, float]:
    """The seconds and the peak resident gigabytes of one run of the command."""
    line = [sys.executable, "-m", "torchdeblur", *arguments, "--device", str(device)]
    # A child's peak starts at its parent's, so a small process stands between.
    go_between = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    peak, seconds = timed(
        lambda: subprocess.check_output([sys.executable, "-c", go_between, *line]), device
    )
    return seconds, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def observe(
    sharp: Tensor, kernel: Tensor, noise: float = 0.0, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """A valid convolution of a batch, with noise, and the part of the batch that it shows."""
    shape = [n - k + 1 for n, k in zip(sharp.shape[2:], kernel.shape[-2:], strict=True)]
    blur = td.operators.Blur(kernel.to(sharp.device), shape)
    image = blur(sharp)
    draw = torch.randn(image.shape, generator=torch.Generator().manual_seed(seed))
    return image + noise * draw.to(image.device), blur.visible(sharp)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, a row at a time."""
    if not is_first_rank():
        deque(rows, 0)  # The other ranks still do their share of the work.
        return
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for row in rows:
        cells = [f"{cell:.2f}" if isinstance(cell, float | Tensor) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)


def read_picture(path: Path, grey: bool = False) -> Tensor:
    """A picture as `(1, C, H, W)` in [0, 1]."""
    return read_tensor(path, grey)[None]


def levin_kernels(folder: Path) -> list[Tensor]:
    """Levin's eight kernels, in order."""
    data = td.datasets.Levin(folder)
    return [data[index].kernel for index in range(8)]


def text_page(height: int, width: int, size: int, seed: int = 0) -> Tensor:
    """Lines of random black words on white, `(1, 1, H, W)`."""
    page, draw = Image.new("L", (width, height), 255), random.Random(seed)
    for top in range(size, height - 2 * size, 2 * size):
        words = (
            "".join(draw.choices(string.ascii_lowercase, k=draw.randint(2, 8)))
            for _ in range(width // size)
        )
        ImageDraw.Draw(page).text((size, top), " ".join(words), fill=0, font_size=size)
    return torch.from_numpy(np.array(page))[None, None] / 255


def is_first_rank() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def median_seconds(
    works: Sequence[Callable[[], object]], device: torch.device, repeats: int = 3
) -> list[float]:
    """Of each, with the runs interleaved so that a busy spell hits all alike."""
    runs = [[timed(work, device)[1] for work in works] for _ in range(repeats)]
    return [median(column) for column in zip(*runs, strict=True)]
