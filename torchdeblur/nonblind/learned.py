"""Deconvolution under a learned prior."""

from os import PathLike

from torch import Tensor

from ..camera.observation import Observation
from ..core.settings import Setting
from ..operators.base import Operator
from ..operators.field import Kernels
from ..solvers.driver import Report
from .auto.photographs import are_photographs
from .exposure.calibration import as_stated, fitted_camera
from .exposure.strays import without_strays
from .network.copies import NetworkMethod
from .network.steps import Start, restored
from .network.unet import STEPS
from .network.weights import load
from .problem import Problem


class Learned(NetworkMethod):
    """A small network as the prior, between data steps under a model of the camera.

    It was trained on photographs and print, with kernels that are slightly wrong, so it keeps
    texture and damps rings. Like any learned prior it can make up detail that looks right.
    Its `network` is frozen: `requires_grad_()` lets you tune it on your own pictures.

    Args:
        noise: The noise's standard deviation, in the image's units. Measured if not given. More
            gives a calmer picture.
        weights: A file that the training script wrote, in place of the shipped weights.
    """

    default_iterations = STEPS
    copies = 60
    warming = 4
    noise: Setting | None

    def __init__(
        self,
        *,
        noise: Setting | None = None,
        weights: str | PathLike[str] | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        if ndim != 2:
            raise ValueError("the learned prior knows pictures only: for a volume use auto or rl")
        self.configure(noise=noise)
        self.network = load(weights).requires_grad_(False)

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> Observation:
        stated = observation.stating(noise=self.noise)
        if isinstance(kernel, Operator):
            return as_stated(stated)
        stated = stated.stating(photograph=are_photographs(stated, kernel).to(stated.unit))
        return fitted_camera(stated.calibrated(), kernel)

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        start = Start(self.warming)
        return restored(without_strays(problem), self.network, start)
