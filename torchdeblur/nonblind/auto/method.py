"""The default restoration as a module."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...camera.curve import srgb_gamma
from ...camera.model import Camera, completed
from ...camera.observation import Observation
from ...core.branches import Rows, either, reordered, rows_by_key
from ...core.kernels import resized_window, without_negative_taps
from ...core.settings import Setting
from ...operators.base import Operator
from ...operators.field import Kernels, as_channels, changed
from ...solvers.batch import readable, total
from ...solvers.driver import Callback, Loop, iterate
from ..base import PRIORS
from ..exposure.calibration import fitted_camera
from ..exposure.energy import minimise, weight_for
from ..exposure.strays import without_strays
from ..exposure.tuning import TUNING as EXPOSURE
from ..measurement import AdaptiveRL
from ..network.copies import NetworkMethod
from ..network.steps import Restored, Start, restored
from ..network.unet import STEPS
from ..network.weights import shipped
from ..problem import Problem, needs_a_kernel
from .misfit import misfit
from .photographs import are_photographs
from .tuning import TUNING

_NONE, _LEARNED, _TV, _ADAPTIVE = range(len(PRIORS))


@dataclass(frozen=True)
class _Calibrated(Observation):
    """With its camera fitted to the kernel.

    Attributes:
        priors: Each image's.
        present: Those that occur, or all that may if values cannot be read.
        kept: The share of each pixel that stays as it is.
        measurements: The same images as `AdaptiveRL` sees them, if any needs that.
    """

    priors: Tensor
    present: frozenset[int]
    kept: Tensor | None
    measurements: Observation | None


class Auto(NetworkMethod):
    """The learned prior for photographs, and `AdaptiveRL` for all else, which it takes as linear.

    A photograph's blur is undone in linear light. Saturated pixels only bound that light from
    below, and a hot pixel is left out. Under a point kernel an image comes back as it is.
    `Camera(photograph=...)` says which the data are, and `solve` reports the prior.

    Args:
        weight: Take total variation, with this weight.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        srgb: True for the display curve, a gamma of 2.2, and False for linear data. By default the
            curve is measured. This and `noise` take the place of those parts of a `Camera`.
        subjects: Leave as it came any part of a photograph that the blur plainly does not fit.
        learned: False forbids the learned prior, which can make up detail, so that photographs get
            total variation. True takes it for every picture.
        iterations: The most steps. By default the network takes 4, total variation 30, and
            `AdaptiveRL` as many as the noise allows.
    """

    default_iterations = AdaptiveRL.default_iterations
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
        self.srgb, self.subjects, self.learned = srgb, subjects, learned

    def window_for(self, size: Sequence[int], shape: Sequence[int]) -> list[int]:
        side = next((n for n in TUNING.windows if n >= max(size)), math.inf)
        padded = self.ndim == 2 and max(side, EXPOSURE.smallest_picture) <= min(shape)
        return [int(side)] * 2 if padded else list(size)

    def _padded(self, kernels: Kernels, images: Tensor) -> Kernels:
        window = self.window_for(kernels.shape[-self.ndim :], images.shape[2:])
        return changed(kernels, lambda taps: resized_window(taps, window))

    def kinds(self, observation: Observation) -> Tensor | None:
        return observation.camera.oversampling if self.learned else None

    def takes_network(self, observation: Observation) -> bool:
        return bool(self.learned)

    def priors(self, observation: Observation) -> Tensor:
        assert isinstance(observation, _Calibrated)
        return observation.priors

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> _Calibrated:
        if isinstance(observation, _Calibrated):
            return observation
        if isinstance(kernel, Operator):
            raise needs_a_kernel(kernel)
        stated = observation.stating(noise=self.noise, gamma=srgb_gamma(self.srgb))
        if self.learned and stated.camera.photograph is None:
            stated = stated.stating(photograph=1.0)
        photographs = are_photographs(stated, kernel)
        stated = stated.stating(photograph=photographs.to(stated.unit))
        priors, possible = self._chosen(stated, kernel)
        present = frozenset(priors.flatten().tolist() if readable(priors) else possible)

        own, kept, measurements = stated, None, None
        if present != {_ADAPTIVE}:
            own, kept = self._as_photographs(stated, self._padded(kernel, stated.images))
        if _ADAPTIVE in present:
            measurements = self.view_as(AdaptiveRL).calibrated(stated, kernel)
            own = replace(own, camera=_merged(priors == _ADAPTIVE, measurements.camera, own.camera))
        own = replace(own, camera=completed(own.camera, **_plain(own.unit)))
        rest = {"priors": priors, "present": present, "kept": kept, "measurements": measurements}
        return _Calibrated(**own.parts(), **rest)

    def _chosen(self, observation: Observation, kernels: Kernels) -> tuple[Tensor, set[int]]:
        """Each image's prior, and those that images of this shape can get."""
        (_, channels, *shape), camera = observation.images.shape, observation.camera
        known = len(shape) == 2 and channels in (1, 3) and min(shape) >= EXPOSURE.smallest_picture
        network = self.learned or (self.learned is None and self.weight is None and known)
        usual = _LEARNED if network else _TV
        other = usual if self.learned else _ADAPTIVE if self.weight is None else _TV
        priors = torch.full_like(observation.unit, other, dtype=torch.long)
        if camera.gamma is not None and not self.learned:
            priors = priors.masked_fill(camera.gamma != 1, _TV)
        priors = priors.masked_fill(camera.photograph > 0, usual)
        taps = as_channels(kernels)
        centre = resized_window(taps, [1] * self.ndim)
        point = (total(taps.abs()) == total(centre)) & (total((centre - 1).abs()) == 0)
        curved = {_TV} if camera.gamma is not None and not self.learned else set()
        return priors.masked_fill(point, _NONE), {_NONE, usual, other} | curved

    def _as_photographs(
        self, stated: Observation, kernels: Kernels
    ) -> tuple[Observation, Tensor | None]:
        """With the curve and the noise that the kernels tell, and the parts that do not fit."""
        observation, kept = stated.calibrated(), None
        photographs = observation.camera.photograph
        if self.subjects and self.ndim == 2:
            kept = misfit(observation, kernels)
        if kept is not None:
            kept = kept * photographs
            observation = replace(observation, mask=observation.masked((kept < 1).to(kept)))
        return fitted_camera(observation, kernels), kept

    def _run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None
    ) -> Restored:
        assert isinstance(observation, _Calibrated)
        assert not isinstance(kernel, Operator)
        # A callback sees one run.
        present, priors = sorted(observation.present), observation.priors.flatten()
        watches = [None] * (len(present) - 1) + [callback]
        if len(present) > 1 and readable(priors) and not callback:
            numbers = priors.tolist()
            groups = zip(dict.fromkeys(numbers), rows := rows_by_key(numbers, priors), strict=True)
            parts = [self._under(prior, observation, kernel, own) for prior, own in groups]
            image, report = reordered(parts, rows)
        else:
            whole = slice(None)
            runs = (
                self._under(n, observation, kernel, whole, w)
                for n, w in zip(present, watches, strict=True)
            )
            image, report = next(runs)
            for prior, run in zip(present[1:], runs, strict=True):
                image, report = either(priors == prior, run, (image, report))
        kept = observation.kept
        return image if kept is None else image.lerp(observation.images, kept), report

    def _under(
        self,
        prior: int,
        whole: _Calibrated,
        kernels: Kernels,
        rows: Rows,
        callback: Callback | None = None,
    ) -> Restored:
        """Some rows of the batch, under one prior."""
        given = whole.measurements if prior == _ADAPTIVE else Observation(**whole.parts())
        assert given is not None
        view, observation, kernels = self._rows(given, kernels, rows)
        if prior == _NONE:
            (image,), report = iterate(
                lambda state, _: state, (observation.images.clone(),), Loop(1)
            )
            return image, report
        if prior == _ADAPTIVE:
            kernels = changed(kernels, without_negative_taps)
            return view.view_as(AdaptiveRL)._run(observation, kernels, callback)
        view = view.view()
        view.learned = prior == _LEARNED
        if view.learned:
            view.iterations = min(self.iterations, STEPS)
        elif self.iterations == self.default_iterations:
            view.iterations = TUNING.variation_steps
        return super(Auto, view)._run(observation, self._padded(kernels, whole.images), callback)

    def restore(self, problem: Problem) -> Restored:
        problem = without_strays(problem)
        if self.learned:
            return restored(problem, shipped(problem.images), Start(*TUNING.warming, TUNING.blend))
        return minimise(problem, weight_for(problem) if self.weight is None else self.weight)


def _plain(unit: Tensor) -> dict[str, Tensor]:
    """The parts of a camera that only one kind of data has, as they are for the other."""
    nothing = torch.zeros_like(unit)
    return dict.fromkeys(("grain", "shot", "offset", "gain"), nothing) | {
        "oversampling": nothing + 1
    }


def _merged(condition: Tensor, one: Camera, other: Camera) -> Camera:
    """For each image, the parts of `one` where the condition holds, and else the `other`'s."""
    parts = one._parts() | _plain(one.white) | other._parts()
    return Camera(**parts | {k: v.where(condition, parts[k]) for k, v in one._parts().items()})
