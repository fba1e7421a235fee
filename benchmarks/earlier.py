"""The default's time beside that of an earlier release, case by case in turn.

`git worktree add ../earlier COMMIT` makes the checkout. Each side runs in a process of its own.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from statistics import median

import numpy as np
from PIL import Image


def seconds(name: str, image: np.ndarray, options: dict, device: str) -> float:
    """The package is imported only here, once its checkout leads the path."""
    import torch

    import torchdeblur as td

    work, image = getattr(td, name), torch.from_numpy(image).to(device)
    start = time.perf_counter()
    work(image, **options)
    torch.get_device_module(image.device).synchronize()
    return time.perf_counter() - start


def lead_path(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))


def main() -> None:
    import harness

    import torchdeblur as td

    parser = harness.parser(__doc__)
    parser.add_argument("checkout", type=Path, help="the earlier release's folder")
    parser.add_argument("levin", type=Path, help="the folder of Levin's data set")
    parser.add_argument("--photographs", type=Path, nargs="*", default=[], help="blurred pictures")
    options = parser.parse_args()
    if not (options.checkout / "torchdeblur").is_dir():
        parser.error(f"{options.checkout} holds no torchdeblur")
    cases = list(td.datasets.Levin(options.levin))
    megapixel = cases[0].blurred.repeat(3, 4, 4)[:, :1000, :1000].numpy()
    known = {"kernel": cases[0].kernel.numpy(), "method": "tv"}
    learned = known | {"method": "learned"}
    photographs = (np.array(Image.open(path).convert("RGB")) for path in options.photographs)

    with ExitStack() as stack:
        fresh = multiprocessing.get_context("spawn")
        sides = [
            stack.enter_context(ProcessPoolExecutor(1, fresh, lead_path, (checkout,)))
            for checkout in (Path(__file__).parents[1], options.checkout)
        ]

        def row(title: str, name: str, images: list[np.ndarray], *settings: dict) -> list:
            """With the same `settings` for both sides, or with each side's."""
            runs = [
                [
                    side.submit(seconds, name, x, own, str(options.device)).result()
                    for side, own in zip(sides, cycle(settings))
                ]
                for x in images
            ]
            now, then = map(sum, zip(*runs, strict=True))
            return [title, now, then, then / now, median(old / new for new, old in runs)]

        works = [
            ("`tv`, a colour megapixel", "deconvolve", 5 * [megapixel], known),
            ("`learned` against that `tv`", "deconvolve", 5 * [megapixel], learned, known),
            (
                "Levin's kernels, 31 px",
                "estimate_kernel",
                [c.blurred.numpy() for c in cases[::3]],
                {"kernel_size": 31},
            ),
            ("The photographs", "deblur", [np.moveaxis(x, 2, 0) for x in photographs], {}),
        ]
        header = ["Work", "Now, s", "Then, s", "Ratio", "Median ratio"]
        harness.print_table(header, (row(*work) for work in works if work[2]))


if __name__ == "__main__":
    main()
