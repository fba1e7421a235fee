"""The `torchdeblur` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(prog="torchdeblur", description="Remove blur from images.")
    add = result.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="PNG or JPEG files")
    add("-o", "--output", required=True, type=Path, help="a file for one input, or a folder")
    add("--kernel", type=Path, metavar="FILE", help="the blur, if known")
    add("--kernel-size", type=int, metavar="N", help="a window that holds the unknown blur")
    add("--save-kernel", type=Path, metavar="PATH", help="where to write the kernel")
    add("--method", default="auto", metavar="NAME")
    add("--estimator", default="auto", metavar="NAME")
    add("--device", help="by default a GPU, if there is one")
    return result


def main(argv: Sequence[str] | None = None) -> int:
    from tqdm import tqdm

    options = parser().parse_args(argv)
    failed = False
    for path in tqdm(options.inputs, unit="image", disable=None):
        try:
            _process(path, options)
        except (OSError, ValueError) as error:
            tqdm.write(f"torchdeblur: {path}: {error}", file=sys.stderr)
            failed = True
    return int(failed)


def _process(path: Path, options: argparse.Namespace) -> None:
    import numpy as np
    import torch
    from PIL import Image

    from .api import deconvolve, estimate_kernel

    device = options.device or ("cuda" if torch.cuda.is_available() else "cpu")
    image = torch.tensor(np.array(Image.open(path).convert("RGB")), device=device).movedim(-1, 0)
    if options.kernel:
        kernel = torch.tensor(np.array(Image.open(options.kernel).convert("F")))
    else:
        kernel = estimate_kernel(image, options.kernel_size, options.estimator)
    sharp = deconvolve(image, kernel, options.method).round().clamp(0, 255).byte()
    single = len(options.inputs) == 1 and options.output.suffix
    output = options.output if single else options.output / path.name
    output.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(sharp.movedim(0, -1).cpu().numpy()).save(output, quality=95)
    if options.save_kernel:
        taps = (kernel / kernel.max() * 65535).round().cpu().numpy().astype(np.uint16)
        Image.fromarray(taps).save(
            options.save_kernel if single else options.save_kernel / f"{path.stem}.png"
        )
