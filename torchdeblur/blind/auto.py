"""The default estimator."""

import torch
from torch import Tensor

from ..solvers.batch import total
from .base import Fit, Scene
from .kernel_step import point_kernel
from .logtv_hq import LogTVHQ
from .pyramid import centroid


class AutoEstimator(LogTVHQ):
    """`LogTVHQ`, which answers with a point where the picture is already sharp."""

    def estimate(self, scene: Scene) -> Fit:
        fit = super().estimate(scene)
        point = point_kernel(fit.kernel, scene.window)
        return fit._replace(kernel=torch.where(_is_compact(fit.kernel), point, fit.kernel))


def _is_compact(kernel: Tensor) -> Tensor:
    """The prior makes edges steeper than any lens does, so a sharp picture yields a small blob."""
    row, column = centroid(kernel)
    rows, columns = (torch.arange(n, device=kernel.device) for n in kernel.shape[2:])
    return total(kernel * ((rows[:, None] - row).square() + (columns - column).square() < 3)) > 0.55
