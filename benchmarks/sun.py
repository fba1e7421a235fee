"""Kernel estimators on the images of Sun et al. (2013).

Where the sharp images are present, each kernel restores by EPLL and is scored at the best
whole-pixel shift. Where they are not, only the kernels' similarity is reported.
"""

import kernel_protocol
from torch import Tensor

import torchdeblur as td
from torchdeblur.core.kernels import resized_window
from torchdeblur.datasets import Sample, Sun

SHIFT = 20


def aligned(image: Tensor, sharp: Tensor) -> float:
    """The whole of the smaller sharp image counts: the border to leave out is added to it."""
    size = [n + 2 * (SHIFT + 1) for n in sharp.shape[1:]]
    pair = resized_window(image, size), resized_window(sharp, size)
    return float(td.metrics.aligned_mse(*pair, border=SHIFT + 1, max_shift=SHIFT, subpixel=1))


def error(case: Sample, kernel: Tensor) -> float:
    return aligned(
        td.deconvolve(case.blurred, kernel, "epll", noise=0.01, data_range=1.0), case.sharp
    )


def final_error(case: Sample, kernel: Tensor) -> float:
    return aligned(td.deconvolve(case.blurred, kernel), case.sharp)


def main(arguments: list[str] | None = None) -> None:
    options = kernel_protocol.parser(__doc__, kernel_size=31).parse_args(arguments)
    kernel_protocol.run("sun", Sun(options.data), error, final_error, options)


if __name__ == "__main__":
    main()
