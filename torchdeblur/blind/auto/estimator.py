"""The default estimator as a module: from scenes of any sizes to their blurs and verdicts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Self

import torch
from torch import Tensor

from ...camera.observation import Observation
from ...core.cache import cuts
from ...core.memory import out_of_memory
from ...core.method import full_precision
from ...core.resampling import cubic
from ...core.settings import Setting
from ...regions.luminance import Luminance
from ...solvers.batch import readable
from ...solvers.driver import Callback, Report, Step, mapped
from ..base import Fit, KernelEstimator, KernelSize, Scene, unless_flat
from ..kernel_step import project
from ..pyramid import centring
from .confidence import Features, features_of, judged
from .course import Course
from .crispness import Crispness, crispness_of
from .field import Found
from .pictures import Pictures
from .rounds import Alternation
from .search import Search, frame_of


class AutoEstimator(KernelEstimator):
    """Finds camera shake, straight motion and defocus, under a model of the camera.

    It alternates between the sharp image's edges, under the L0 prior (Xu et al. 2013; Pan et al.
    2014), and a density over the camera's poses (Whyte et al. 2010), from coarse to fine. Several
    candidates run together, and a marginal likelihood picks the best. Every image takes the same
    rounds at a scale of its own, so a batch is one tensor program.

    Without a `kernel_size` it finds blurs of up to a fifth of the picture's side. A sharp picture
    gets a point, as does one whose kernel is hopeless. `solve` reports a confidence. Behind a sharp
    subject it finds the background's blur.

    Args:
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        roll: Also search for a blur that changes across the frame, and take it if the score is
            for it. The kernel is then the centre's, and `deblur` gives the whole as `blur`.
    """

    default_iterations = 10
    noise: Setting | None

    def __init__(
        self,
        *,
        noise: Setting | None = None,
        roll: bool = True,
        kernel_size: KernelSize | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(kernel_size, iterations, tolerance, data_range, differentiated)
        self.configure(noise=noise)
        self.roll = roll

    def chooses_window(self, size: KernelSize | None) -> bool:
        return size is None and self.kernel_size is None

    def estimate(self, scene: Scene) -> Fit:
        return self._estimated([self._calibrated(scene)])[0]

    @classmethod
    def run_together(
        cls,
        batches: Sequence[tuple[Self, Observation]],
        kernel_size: KernelSize | None = None,
        callback: Callback | None = None,
    ) -> list[Fit]:
        """All pictures over 256 px share one batch, unless a CPU's cache asks for less."""
        groups = defaultdict(list)
        for number, (_, observation) in enumerate(batches):
            images = observation.images
            alone = number if cuts(images) else None
            groups[frame_of(images.shape[2:]), images.dtype, images.device, alone].append(number)
        fits: dict[int, Fit] = {}
        for numbers in (numbers for numbers in groups.values() if len(numbers) > 1):
            try:
                shared = cls._shared([batches[n] for n in numbers], kernel_size, callback)
                fits.update(zip(numbers, shared, strict=True))
            except (RuntimeError, MemoryError) as error:
                # One by one, they can be cut up further.
                if not out_of_memory(error):
                    raise
        return [
            fits.get(number) or view.run(observation, kernel_size, callback)
            for number, (view, observation) in enumerate(batches)
        ]

    @staticmethod
    def _shared(
        batches: "Sequence[tuple[AutoEstimator, Observation]]",
        kernel_size: KernelSize | None,
        callback: Callback | None,
    ) -> list[Fit]:
        with full_precision(batches[0][1].images):
            scenes = [
                view._calibrated(
                    view._scene(own, view._size_for(own.images, kernel_size), callback)
                )
                for view, own in batches
            ]
            fits = batches[0][0]._estimated(scenes)
        return [unless_flat(fit, scene.images) for fit, scene in zip(fits, scenes, strict=True)]

    def _calibrated(self, scene: Scene) -> Scene:
        return scene.stating(noise=self.noise, gamma=self.stored_gamma).calibrated()

    def _estimated(self, scenes: list[Scene]) -> list[Fit]:
        size, loop = scenes[0].size, scenes[0].loop
        parts, crispness = zip(*map(_pictures_of, scenes), strict=True)

        def drive(
            step: Step[Alternation], state: Alternation, steps: int
        ) -> tuple[Alternation, Report]:
            watch = loop.callback
            shown = watch and (lambda done, density: watch(done, density.sum(2)))
            return self.alternate(step, state, replace(loop, iterations=steps, callback=shown))

        frame, effort = (
            frame_of(scenes[0].images.shape[2:]),
            self.iterations / self.default_iterations,
        )
        clipping = torch.cat([scene.camera.clipping for scene in scenes])
        lights = not readable(clipping) or bool(clipping.any())
        found = Search(Course(frame, effort, lights, drive), self.roll)(
            Pictures.joined(parts), max(size) if size else None
        )
        ends = accumulate((len(scene.images) for scene in scenes), initial=0)
        return [
            self._fit(mapped(lambda x, a=a, b=b: x[a:b], found), own, scene)
            for (a, b), own, scene in zip(pairwise(ends), crispness, scenes, strict=True)
        ]

    def _fit(self, found: Found, crispness: Crispness, scene: Scene) -> Fit:
        """The kernels at full scale, with the centre's mass in the middle of their window."""
        stays, confidence = self._judged(features_of(found, crispness))
        kernels, middle = found.kernels, found.kernels.shape[1] // 2
        rolled, known = found.varies & ~stays, readable(kernels)
        if known and not rolled.any():
            kernels, middle = kernels[:, middle, middle, None, None], 0
        side = int(kernels.shape[4] * found.pitch.max()) if known else min(scene.images.shape[2:])
        side = min(side, max(scene.images.shape[2:])) | 1
        enlarging = cubic(kernels.shape[4], side, found.pitch.view(-1, 1, 1, 1, 1))
        kernels = (enlarging @ kernels @ enlarging.mT).relu()
        kernel = project(kernels[:, middle, middle, None])
        rows, columns = centring(kernel, scene.size or (side, side), 1, exactly=False)
        kernels = rows[:, None] @ kernels @ columns[:, None].mT
        kernels = project(kernels.flatten(0, 2)[:, None]).view_as(kernels)
        kernel = kernels[:, middle, middle, None]
        field = kernels.where(rolled.view(-1, 1, 1, 1, 1), kernel[:, None]) if middle else None
        fit = Fit(kernel, found.report, -found.score, confidence, field).unblurred(stays)
        return fit.in_own_window() if known and scene.size is None else fit

    def _judged(self, features: Features) -> tuple[Tensor, Tensor]:
        return judged(features)


def _pictures_of(scene: Scene) -> tuple[Pictures, Crispness]:
    light = Luminance.of(scene)
    crispness = crispness_of(light)
    return Pictures.of(scene, light, crispness.subject), crispness
