"""The default restoration as a module."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...camera.curve import srgb_gamma
from ...camera.levels import far_strays
from ...camera.observation import Observation
from ...core.kernels import resized_window
from ...core.method import full_precision
from ...core.pixels import fill_holes
from ...core.settings import Setting
from ...operators.base import Operator
from ...operators.field import Kernels
from ...solvers.batch import peak, readable, total
from ...solvers.driver import Callback, Report
from ..base import Deconvolution
from ..problem import Problem
from .energy import minimise, weight_for
from .misfit import misfit
from .trials import fitted_camera
from .tuning import TUNING


@dataclass(frozen=True)
class _Calibrated(Observation):
    """With its camera fitted to the kernel, and the share of each pixel that is `kept` as it is."""

    kept: Tensor | None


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
        subjects: Leave as it came any part that the blur plainly does not fit, as a sharp subject.
    """

    default_iterations = 30
    weight: Setting | None
    noise: Setting | None
    subjects = True
    """Modules that were pickled without the option take this."""

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        srgb: bool | None = None,
        subjects: bool = True,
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
        self.srgb, self.subjects = srgb, subjects

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> _Calibrated:
        if isinstance(observation, _Calibrated):
            return observation
        stated = observation.stating(noise=self.noise, gamma=srgb_gamma(self.srgb))
        observation, kept = stated.calibrated(), None
        kernels = None if isinstance(kernel, Operator) else kernel
        if self.subjects and self.ndim == 2 and kernels is not None and readable(stated.images):
            kept = misfit(observation, kernels)
        if kept is not None:
            observation = replace(observation, mask=observation.masked((kept < 1).to(kept)))
        return _Calibrated(**fitted_camera(observation, kernels).parts(), kept=kept)

    def run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None = None
    ) -> tuple[Tensor, Report]:
        with full_precision(observation.images):
            own = self.calibrated(observation, kernel)
        restored, report = super().run(own, kernel, callback)
        return restored if own.kept is None else restored.lerp(own.images, own.kept), report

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
