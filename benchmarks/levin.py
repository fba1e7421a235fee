"""Kernel estimators on the 32 captures of Levin et al. (2009), by their protocol."""

import kernel_protocol
import sparse_prior
from torch import Tensor

import torchdeblur as td
from torchdeblur.datasets import Levin, Sample


def error(case: Sample, kernel: Tensor) -> float:
    return float(td.metrics.aligned_mse(sparse_prior.restore(case.blurred, kernel), case.sharp))


def final_error(case: Sample, kernel: Tensor) -> float:
    return float(td.metrics.aligned_mse(td.deconvolve(case.blurred, kernel), case.sharp))


if __name__ == "__main__":
    options = kernel_protocol.parser(__doc__, kernel_size=31).parse_args()
    kernel_protocol.run("levin", Levin(options.data), error, final_error, options)
