"""The default restoration as a module."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...camera.curve import srgb_gamma
from ...camera.observation import Observation
from ...core.branches import either, unanimous, where
from ...core.cache import idle
from ...core.kernels import resized_window
from ...core.method import full_precision
from ...core.settings import Setting
from ...operators.base import Operator
from ...operators.field import Kernels, changed
from ...solvers.batch import readable, total
from ...solvers.driver import Callback, Loop, Report, iterate
from ..exposure.calibration import fitted_camera
from ..exposure.energy import minimise, weight_for
from ..exposure.strays import without_strays
from ..exposure.tuning import TUNING as EXPOSURE
from ..network.copies import NetworkMethod
from ..network.steps import Restored, Start, restored
from ..network.unet import STEPS
from ..network.weights import shipped
from ..problem import Problem
from .misfit import misfit
from .photographs import are_photographs, may_be_photographs
from .tuning import TUNING


@dataclass(frozen=True)
class _Calibrated(Observation):
    """With its camera fitted to the kernel, and the share of each pixel that is `kept` as it is."""

    kept: Tensor | None


class Auto(NetworkMethod):
    """The learned prior for photographs and total variation for other data, under a camera model.

    The blur is undone in linear light. Saturated pixels only bound that light from below, and a hot
    pixel is left out. Total variation also keeps above a floor, so that bright things do not ring.
    Under a point kernel an image comes back as it is.

    Args:
        weight: The total variation's weight. By default it follows the noise.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        srgb: True for the display curve, a gamma of 2.2, and False for linear data. By default the
            curve is measured. This and `noise` take the place of those parts of a `Camera`.
        subjects: Leave as it came any part that the blur plainly does not fit, as a sharp subject.
        learned: False forbids the learned prior, which can make up detail, and True takes it for
            every picture. By default it is for photographs, unless you set one of the total
            variation's own options: `weight`, `iterations` or `tolerance`.
    """

    default_iterations = 30
    weight: Setting | None
    noise: Setting | None
    # Modules that were pickled without these options take them from here.
    subjects = True
    learned: bool | None = None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        srgb: bool | None = None,
        subjects: bool = True,
        learned: bool | None = None,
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
        if learned and (ndim != 2 or weight is not None):
            raise ValueError("the learned prior takes no volumes and no weight: raise the noise")
        self.srgb, self.subjects, self.learned = srgb, subjects, learned

    def window_for(self, size: Sequence[int], shape: Sequence[int]) -> list[int]:
        side = next((n for n in TUNING.windows if n >= max(size)), math.inf)
        padded = self.ndim == 2 and max(side, EXPOSURE.smallest_picture) <= min(shape)
        return [int(side)] * 2 if padded else list(size)

    def _padded(self, kernels: Kernels, images: Tensor) -> Kernels:
        window = self.window_for(kernels.shape[-self.ndim :], images.shape[2:])
        return changed(kernels, lambda taps: resized_window(taps, window))

    def kinds(self, observation: Observation) -> Tensor:
        return observation.camera.oversampling * self._for_network(observation)

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> _Calibrated:
        if isinstance(observation, _Calibrated):
            return observation
        stated = observation.stating(noise=self.noise, gamma=srgb_gamma(self.srgb))
        observation, kept = stated.calibrated(), None
        kernels = None if isinstance(kernel, Operator) else self._padded(kernel, stated.images)
        if self.subjects and self.ndim == 2 and kernels is not None:
            kept = misfit(observation, kernels)
        if kept is not None:
            observation = replace(observation, mask=observation.masked((kept < 1).to(kept)))
        return _Calibrated(**fitted_camera(observation, kernels).parts(), kept=kept)

    def run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None = None
    ) -> tuple[Tensor, Report]:
        with full_precision(observation.images):
            own = self.calibrated(observation, kernel)
        if not isinstance(kernel, Operator):
            kernel = self._padded(kernel, own.images)
        image, report = super().run(own, kernel, callback)
        return image if own.kept is None else image.lerp(own.images, own.kept), report

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur, observed = problem.convolution, problem.observed
        centre = resized_window(blur.kernel, [1] * self.ndim)
        unblurred = (total(blur.kernel.abs()) == total(centre)) & (total((centre - 1).abs()) == 0)
        (image,), report = iterate(lambda state, _: state, (blur.start(observed),), Loop(1))
        is_point = math.prod(blur.kernel.shape[2:]) == 1 or idle(~unblurred)
        if is_point and readable(unblurred) and unblurred.all() and not blur.kernel.requires_grad:
            return image, report
        return either(
            unblurred.flatten(), (image, report), self._minimised(without_strays(problem))
        )

    def _minimised(self, problem: Problem) -> Restored:
        def by_variation(problem: Problem) -> Restored:
            return minimise(problem, weight_for(problem) if self.weight is None else self.weight)

        def by_network(problem: Problem) -> Restored:
            if self.iterations == self.default_iterations:
                problem = replace(problem, loop=replace(problem.loop, iterations=STEPS))
            return restored(problem, shipped(problem.images), Start(*TUNING.warming, TUNING.blend))

        photographs = self._for_network(problem)
        if not isinstance(photographs, bool):
            photographs = unanimous(photographs.flatten())
        # A callback sees one run.
        quiet = replace(problem, loop=replace(problem.loop, callback=None))
        own = problem if photographs is True else quiet
        return where(photographs, partial(by_network, own), partial(by_variation, problem))

    def takes_network(self, observation: Observation) -> bool:
        return bool(torch.as_tensor(self._for_network(observation)).any())

    def _for_network(self, observation: Observation) -> Tensor | bool:
        """Which images get the learned prior: all, none, or each by itself."""
        tuned = self.weight is not None or self.tolerance is not None
        tuned = tuned or self.iterations != self.default_iterations
        if self.learned is not None or tuned or not may_be_photographs(observation):
            return bool(self.learned)
        return are_photographs(observation)
