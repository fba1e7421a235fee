"""The default estimator as a module: from scenes of any sizes to their blurs and verdicts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Self

import torch

from ...camera.observation import Observation
from ...core.branches import branch
from ...core.cache import cuts
from ...core.memory import out_of_memory
from ...core.method import full_precision
from ...core.progress import advance
from ...core.settings import Setting
from ...solvers.batch import readable
from ...solvers.driver import Callback, Report, Step, mapped
from ..base import Fit, KernelEstimator, KernelSize, Scene, unless_flat
from .choice import chosen
from .course import Course
from .field import Found
from .pictures import Pictures
from .rounds import Alternation
from .search import Search, frame_of
from .survey import Survey, survey_of


class AutoEstimator(KernelEstimator):
    """Finds camera shake, subjects' motion and defocus, under a model of the camera.

    It alternates between the sharp image's edges, under the L0 prior (Xu et al. 2013; Pan et al.
    2014), and a density over the camera's poses (Whyte et al. 2010), from coarse to fine. Several
    candidates run together, and a marginal likelihood picks the best. Every image takes the same
    rounds at a scale of its own, so a batch is one tensor program.

    A small network first maps the blur. A picture that is sharp, or soft only behind what is in
    focus, gets a point and no search. The map's lines and disks are a second candidate, for moving
    subjects, depth and slight blur. The judge chooses, and gives the confidence that `solve`
    reports. Without a `kernel_size` it finds blurs of up to a fifth of the picture's side.

    Args:
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        roll: Let the blur change across the frame. The kernel is then the centre's or the
            subject's, and `deblur` gives the whole as `blur`.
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
        for number, (view, observation) in enumerate(batches):
            images = observation.images
            alone = number if cuts(images) or view.region else None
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
        for scene in scenes:
            advance(scene.images)
        return [unless_flat(fit, scene.images) for fit, scene in zip(fits, scenes, strict=True)]

    def _calibrated(self, scene: Scene) -> Scene:
        return scene.stating(noise=self.noise, gamma=self.stored_gamma).calibrated()

    def _may_vary(self) -> bool:
        return self.roll and self.region is None

    def _estimated(self, scenes: list[Scene]) -> list[Fit]:
        return [chosen(*own, self._may_vary()) for own in self.searched(scenes)]

    def searched(self, scenes: list[Scene]) -> list[tuple[Scene, Pictures, Found, Survey]]:
        """Each calibrated scene with what the search finds in it, before the judge has a word."""
        size, loop = scenes[0].size, scenes[0].loop
        surveys = [survey_of(scene.grey(), self.region is None) for scene in scenes]
        intents = [survey.intent for survey in surveys]
        parts = [
            Pictures.of(*own) for own in zip(scenes, (x.subject for x in intents), strict=True)
        ]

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
        clipping = torch.cat([x.camera.clipping for x in scenes])
        lights = not readable(clipping) or bool(clipping.any())
        search = Search(Course(frame, effort, lights, drive), self._may_vary())
        found = branch(
            torch.cat([intent.blurred for intent in intents]),
            lambda pictures: search(pictures, max(size) if size else None),
            Found.nothing,
            Pictures.joined(parts),
        )
        ends = pairwise(accumulate((len(scene.images) for scene in scenes), initial=0))
        return [
            (scene, part, mapped(lambda x, a=a, b=b: x[a:b], found), survey)
            for (a, b), scene, part, survey in zip(ends, scenes, parts, surveys, strict=True)
        ]
