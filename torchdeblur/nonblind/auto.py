"""The default restoration."""

import torch
from torch import Tensor

from ..arguments.kernels import resized_window
from ..solvers.batch import total
from ..solvers.driver import Report
from .base import Problem
from .tv import TV


class Auto(TV):
    """`TV` with its weight from the noise. An image with a point kernel comes back as it is."""

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        image, report = super().restore(problem)
        blur = problem.convolution
        centre = resized_window(blur.kernel, [1] * self.ndim)
        unblurred = (total(blur.kernel.abs()) == total(centre)) & (total((centre - 1).abs()) == 0)
        return torch.where(unblurred, blur.start(problem.observed), image), report
