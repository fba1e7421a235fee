"""The default restoration as a module."""

from dataclasses import replace

import torch
from torch import Tensor

from ...camera.curve import srgb_gamma
from ...camera.levels import far_strays
from ...camera.observation import Observation
from ...core.kernels import resized_window
from ...core.pixels import fill_holes
from ...core.settings import Setting
from ...operators.base import Operator
from ...solvers.batch import peak, readable, total
from ...solvers.driver import Report
from ..base import Deconvolution
from ..problem import Problem
from .energy import minimise, weight_for
from .trials import fitted_camera
from .tuning import TUNING


class Auto(Deconvolution):
    """Total variation under a model of the camera: its noise, its curve and its saturation.

    The blur is undone in linear light. Saturated pixels only bound that light from below, a hot
    pixel is left out, and the result stays above a floor, so that bright things do not ring. Under
    a point kernel an image comes back as it is.

    Args:
        weight: The regulariser's weight. By default it follows the noise.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        srgb: True for the display curve, a gamma of 2.2, and False for linear data. By default the
            curve is measured. This and `noise` take the place of those parts of a `Camera`.
    """

    default_iterations = 30
    weight: Setting | None
    noise: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        srgb: bool | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(weight=weight, noise=noise)
        self.srgb = srgb

    def calibrated(self, observation: Observation, kernel: Tensor | Operator) -> Observation:
        observation = observation.stating(
            noise=self.noise, gamma=srgb_gamma(self.srgb)
        ).calibrated()
        return fitted_camera(observation, kernel if isinstance(kernel, Tensor) else None)

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur, observed = problem.convolution, problem.observed
        weight = weight_for(problem) if self.weight is None else self.weight
        image, report = minimise(_without_strays(problem), weight)
        centre = resized_window(blur.kernel, [1] * self.ndim)
        unblurred = (total(blur.kernel.abs()) == total(centre)) & (total((centre - 1).abs()) == 0)
        return torch.where(unblurred, blur.start(observed), image), report


def _without_strays(problem: Problem) -> Problem:
    """With hot and dead pixels masked, unless under this kernel a star would be as lone."""
    kernel, measured = problem.convolution.kernel, problem.measured
    strays = far_strays(problem.observed, measured.lowest, measured.highest)
    strays = strays & (peak(kernel) < TUNING.tightest_kernel * total(kernel) / kernel.shape[1])
    if readable(strays) and not strays.any():
        return problem
    mask = problem.masked((~strays).to(kernel.dtype))
    return replace(problem, images=fill_holes(problem.observed, mask), mask=mask)
