"""The default restoration as a module."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ...camera.observation import Observation, observe
from ...core.branches import Rows, either, reordered, rows_by_key
from ...core.kernels import resized_window, without_negative_taps
from ...core.settings import Setting
from ...operators.base import Operator
from ...operators.field import Kernels, as_channels, changed
from ...operators.general import General
from ...solvers.batch import readable, total
from ...solvers.driver import Callback, Loop, iterate
from ..exposure.calibration import as_stated
from ..exposure.energy import minimise, weight_for
from ..exposure.strays import without_strays
from ..exposure.tuning import TUNING as EXPOSURE
from ..measurement import AdaptiveRL
from ..network.copies import NetworkMethod
from ..network.steps import Restored, Start, restored
from ..network.unet import STEPS
from ..network.weights import shipped
from ..problem import Problem
from ..subject.method import Parting
from .choice import (
    ADAPTIVE,
    LEARNED,
    NONE,
    PARTING,
    VARIATION,
    Chosen,
    as_photographs,
    priors_for,
    whole_camera,
)
from .photographs import are_photographs
from .tuning import TUNING


class Auto(NetworkMethod):
    """The learned prior for photographs, and `AdaptiveRL` for all else, which it takes as linear.

    A photograph's blur is undone in linear light. Saturated pixels only bound that light from
    below, and a hot pixel is left out. Under a point kernel an image comes back as it is.
    `Camera(photograph=...)` says which the data are, and `solve` reports the prior.

    Args:
        weight: Take total variation, with this weight.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        subjects: Judge a photograph region by region, and leave as it came what gets no better.
        learned: False forbids the learned prior, which can make up detail, so that photographs get
            total variation. True takes it for every picture.
        iterations: The most steps. By default the network takes 4, total variation 30, and
            `AdaptiveRL` as many as the noise allows.
    """

    default_iterations = AdaptiveRL.default_iterations
    weight: Setting | None
    noise: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        subjects: bool = True,
        learned: bool | None = None,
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
        self.configure(weight=weight, noise=noise)
        if learned and (ndim != 2 or weight is not None):
            raise ValueError("the learned prior takes no volumes and no weight: raise the noise")
        self.subjects, self.learned = subjects, learned

    def window_for(self, size: Sequence[int], shape: Sequence[int]) -> list[int]:
        side = next((n for n in TUNING.windows if n >= max(size)), math.inf)
        padded = self.ndim == 2 and max(side, EXPOSURE.smallest_picture) <= min(shape)
        return [int(side)] * 2 if padded else list(size)

    def _padded(self, kernels: Any, images: Tensor) -> Any:
        if isinstance(kernels, Operator):
            return kernels
        window = self.window_for(kernels.shape[-self.ndim :], images.shape[2:])
        return changed(kernels, lambda taps: resized_window(taps, window))

    def kinds(self, observation: Observation) -> Tensor | None:
        return observation.camera.oversampling if self.learned else None

    def takes_network(self, observation: Observation) -> bool:
        return bool(self.learned)

    def priors(self, observation: Observation) -> Tensor:
        assert isinstance(observation, Chosen)
        return observation.priors

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> Chosen:
        own = observation.stating(noise=self.noise, gamma=self.stored_gamma)
        taps: Kernels
        if isinstance(kernel, Operator):
            # The data may be no image, so the operator's first guess speaks for them.
            assert isinstance(kernel, General)
            like, taps = observe(kernel.start(own.images), None, own.camera), kernel.kernel
            like = replace(like, measured=like.measured._replace(noise=own.measured.noise))
            like = like.stating(photograph=are_photographs(like, None).to(own.unit))
        else:
            like, taps = own.stating(photograph=are_photographs(own, kernel).to(own.unit)), kernel
        own = own.stating(photograph=like.camera.photograph)
        priors, present = priors_for(like, taps, self.learned, self.weight is not None)
        if isinstance(kernel, Operator):
            # Richardson-Lucy needs light, which data far below zero are not.
            signed = own.measured.lowest < -0.2 * own.measured.highest
            priors = priors.masked_fill(signed & (priors == ADAPTIVE), VARIATION)
            present = sorted({*present, VARIATION})
        present, layers, measurements = _occurring(priors, present), None, None
        if ADAPTIVE in present:
            measurements = self.view_as(AdaptiveRL).calibrated(own, kernel)
        if isinstance(kernel, Operator):
            own = as_stated(own)
        elif present != [ADAPTIVE]:
            subjects = self.subjects and self.ndim == 2
            may_part = LEARNED in present and own.images.shape[1] in (1, 3)
            own, layers = as_photographs(own, self._padded(kernel, own.images), subjects, may_part)
        if layers is not None and layers.parted is not None:
            priors = priors.masked_fill(layers.parted, PARTING)
            present = _occurring(priors, [*present, PARTING])
            layers.parted = layers.parted if PARTING in present else None
        parts = replace(own, camera=whole_camera(own, measurements, priors)).parts()
        return Chosen(
            **parts, priors=priors, present=present, layers=layers, measurements=measurements
        )

    def _run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None
    ) -> Restored:
        assert isinstance(observation, Chosen)
        (*others, last), priors = observation.present, observation.priors.flatten()
        under = partial(self._under, observation, kernel)
        if others and readable(priors) and not (callback or isinstance(kernel, Operator)):
            numbers = priors.tolist()
            groups = rows_by_key(numbers, priors)
            image, report = reordered(list(map(under, dict.fromkeys(numbers), groups)), groups)
        else:
            # A callback sees one run, of the whole batch.
            image, report = under(last, slice(None), callback)
            for prior in others:
                image, report = either(priors == prior, under(prior, slice(None)), (image, report))
        return image, report

    def judged(self, observation: Observation, image: Tensor) -> tuple[Tensor, Tensor | None]:
        assert isinstance(observation, Chosen)
        if observation.layers is None:
            return image, None
        return observation.layers.joined(image)

    def _under(
        self, whole: Chosen, kernels: Any, prior: int, rows: Rows, watch: Callback | None = None
    ) -> Restored:
        """Some rows of the batch, under one prior."""
        given = whole.measurements if prior == ADAPTIVE else Observation(**whole.parts())
        assert given is not None
        if whole.layers is not None and prior != ADAPTIVE:
            kernels = whole.layers.kernels
        view, observation, kernels = self._rows(given, kernels, rows)
        if prior == NONE and isinstance(kernels, Operator):
            prior = VARIATION
        if prior == NONE:
            # The kernel stays in the graph, for a caller who is learning it.
            image = observation.images + 0 * total(as_channels(kernels))
            return image, iterate(lambda state, _: state, (image,), Loop(1))[1]
        if prior == ADAPTIVE:
            kernels = (
                kernels
                if isinstance(kernels, Operator)
                else changed(kernels, without_negative_taps)
            )
            return view.view_as(AdaptiveRL)._run(observation, kernels, watch)
        if prior == PARTING:
            return view.view_as(Parting)._run(observation, kernels, watch)
        view = view.view()
        view.learned = prior == LEARNED
        if view.learned:
            view.iterations = min(self.iterations, STEPS)
        elif self.iterations == self.default_iterations:
            view.iterations = TUNING.variation_steps
        return super(Auto, view)._run(observation, self._padded(kernels, whole.images), watch)

    def restore(self, problem: Problem) -> Restored:
        problem = without_strays(problem)
        if self.learned:
            return restored(problem, shipped(problem.images), Start(*TUNING.warming, TUNING.blend))
        return minimise(problem, weight_for(problem) if self.weight is None else self.weight)


def _occurring(priors: Tensor, possible: list[int]) -> list[int]:
    return sorted(set(priors.flatten().tolist())) if readable(priors) else possible
