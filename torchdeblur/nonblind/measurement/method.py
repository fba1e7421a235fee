"""The default for measurements as a module."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...core.settings import Setting
from ...operators.base import Operator
from ...operators.field import Kernels
from ...solvers.batch import readable, total
from ...solvers.driver import Callback, Report, Status, iterate
from ..base import Deconvolution
from ..problem import Problem
from .detector import Detected, detected, noise_of
from .flux import conserving, unbiased
from .ground import ground_of
from .steps import Light, Steps
from .stop import best_steps
from .trial import brightest, rise


class AdaptiveRL(Deconvolution):
    """Richardson-Lucy for measurements, with its ground and its stop taken from the data.

    The data are linear, with photon and read noise. The light above the ground is nowhere negative,
    so stars dig no rings, and each object keeps its flux. Saturated pixels only bound the light
    from below. Zero fill and hot pixels are left out. A `Camera` states the `offset` and `gain`.

    Args:
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        iterations: The most steps. The noise sets their number, unless a `tolerance` is given.
    """

    default_iterations = 100
    needs_positive_kernel = needs_unit_gain = True
    copies = 36
    noise: Setting | None
    ground: Tensor
    steps: Tensor | None
    """These two are settings of the view that restores some images, and are cut up with them."""

    def __init__(
        self,
        *,
        noise: Setting | None = None,
        target: float | Sequence[float] | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        shared = iterations, tolerance, data_range, boundary, ndim, checkpoint, memory
        super().__init__(*shared, target)
        self.configure(noise=noise)

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> Detected:
        taps = None if isinstance(kernel, Operator) else kernel
        return detected(observation.stating(noise=self.noise), taps)

    def _run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None
    ) -> tuple[Tensor, Report]:
        assert isinstance(observation, Detected)
        scale = self.scale_for(observation)
        whole, view, steps = observation.normalised(scale), self.view(), None
        noise = noise_of(whole)
        ground, room = ground_of(whole.images, noise)
        if isinstance(kernel, Operator):
            # It cannot be cut, so the trial is of the whole.
            trial, own = self._problem(observation, kernel), ground
        else:
            trial, (own, own_room) = brightest(whole, kernel, self.boundary, ground, room)
        if self.ndim == 3 and not isinstance(kernel, Operator):
            share = rise(trial, own, own_room)
            ground, own = ground + share * room, own + share * own_room
        if self.tolerance is None:
            steps = best_steps(trial, own, self.iterations, self.target)
        view._settings = [*self._settings, "ground", "steps"]
        view._buffers |= {"ground": ground, "steps": steps}

        def finished(image: Tensor) -> Tensor:
            if isinstance(kernel, Operator):
                return image
            if self.boundary != "zeros":
                image = scale * conserving(whole, image / scale, ground)
            return image.where(~observation.fill, observation.images)

        watch = callback and (lambda done, image: callback(done, finished(image)))
        image, report = super(AdaptiveRL, view)._run(observation, kernel, watch)
        return finished(image), report

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        """Half the squared error, each pixel's over its noise's variance."""
        errors = (problem.blur(image) - problem.observed).square()
        return (
            total(problem.masked(errors / noise_of(problem).variance(problem.observed))).flatten()
            / 2
        )

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        noise = noise_of(problem)
        steps, counts = Steps(problem, self.ground, noise), self.steps
        # The callback sees the image, which is no part of the state.
        loop, watch, fewest = replace(problem.loop, callback=None), problem.loop.callback, 0
        if counts is not None and readable(counts):
            fewest, most = torch.stack(counts.aminmax()).long().tolist()
            loop = replace(loop, iterations=most)

        def step(state: Light, index: int) -> Light:
            new = steps(steps.above, state, index)
            if counts is not None and index >= fewest:
                going = index < counts
                fine = new.fine.where(going, state.fine)
                new = new._replace(fine=fine, diffuse=new.diffuse.where(going, state.diffuse))
            if watch:
                watch(index + 1, unbiased(steps, steps.image(new), noise))
            return new

        state, report = iterate(step, steps.start(steps.above), loop)
        if counts is not None:
            taken = counts.flatten(1).amax(1).long()
            stopped = (taken < self.iterations) & (report.status != Status.DIVERGED)
            report = Report(
                report.status.masked_fill(stopped, Status.CONVERGED), taken, report.residual
            )
        return unbiased(steps, steps.image(state), noise), report
