"""The default estimator: from the scale at which a picture has detail to a kernel and a verdict."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...camera.curve import srgb_gamma
from ...camera.region import best_region
from ...core.settings import Setting
from ...nonblind.exposure.calibration import fitted_camera
from ...solvers.batch import readable
from ...solvers.driver import Loop, Report
from ..base import Fit, KernelEstimator, KernelSize, Scene
from ..kernel_step import flat_kernel
from ..pyramid import RATIO, recentred
from .confidence import Signs, evidence_of, helpfulness, signs_of, verdict
from .field.search import FieldSearch, Single
from .groups import grouped, rows_of
from .l0 import Alternation, L0Solver, Pace
from .light import Light
from .review import reviewed
from .scale import enlarged, reduced
from .shapes import simplest
from .starts import Starts, next_round, region_side
from .subject import behind_subjects
from .taps import without_specks
from .tuning import TUNING
from .window import Limits, grid_of, window_for


class AutoEstimator(KernelEstimator):
    """Finds camera shake, straight motion and defocus, under a model of the camera.

    Several starts go up a pyramid under the L0 prior, and the picture's spectrum picks the best.
    Without a `kernel_size` the window grows with the blur, up to a fifth of the picture's side. A
    sharp picture gets a point, as does one whose kernel is hopeless. `solve` reports a confidence.
    Behind a sharp subject it finds the background's blur.

    Args:
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        srgb: True for the display curve, a gamma of 2.2, and False for linear data. By default the
            curve is measured. This and `noise` take the place of those parts of a `Camera`.
        roll: Also search for a blur that changes across the frame, and take it if the evidence is
            for it. The kernel is then the centre's, and `deblur` gives the whole as `blur`.
    """

    default_iterations = 10
    noise: Setting | None
    roll = True
    """Modules that were pickled without the option take this."""

    def __init__(
        self,
        *,
        noise: Setting | None = None,
        srgb: bool | None = None,
        roll: bool = True,
        kernel_size: KernelSize | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(kernel_size, iterations, tolerance, data_range, differentiated)
        self.configure(noise=noise)
        self.srgb, self.roll = srgb, roll

    def chooses_window(self, size: KernelSize | None) -> bool:
        return size is None and self.kernel_size is None

    def estimate(self, scene: Scene) -> Fit:
        scene = scene.stating(noise=self.noise, gamma=srgb_gamma(self.srgb)).calibrated()
        if not readable(scene.images):
            return self._at_scale(replace(scene, size=scene.window), 0)
        depths = (2 * scene.camera.oversampling.flatten().log2()).round()
        fit = grouped(depths, lambda rows, depth: self._at_scale(scene.rows(rows), depth))
        return fit.in_own_window() if scene.size is None else fit

    def _at_scale(self, scene: Scene, depth: int) -> Fit:
        """Search a copy `depth` levels down, and enlarge the kernel."""
        size = scene.size and tuple(math.ceil(n / RATIO**depth) for n in scene.size)
        view = reduced(scene, depth)
        limits = Limits(view.images.shape[2:], size, grid_of(scene.images.shape[2:], TUNING.cells))
        with torch.no_grad():
            gamma = view.camera.gamma
            light = Light.of(
                view, TUNING.search_gamma * torch.ones_like(view.unit) if gamma is None else gamma
            )
        fit = self._climb(view, light, limits, None, limits.depth)
        if _has_parts(view):
            fit = behind_subjects(partial(self._one_kernel, limits=limits), view, light, fit)
            fit = self._reviewed(light, fit)
        return enlarged(fit, depth, scene.size)

    def _unless_echoes(
        self, view: Scene, light: Light, limits: Limits, starts: Starts, depth: int
    ) -> Fit:
        """From afar a pattern that repeats passes for a long blur, so a part is searched first."""
        limits = limits._replace(trusting=True)
        cut = best_region(light.image, light.trust(), TUNING.largest_region)
        mask = None if view.mask is None else cut(view.mask)
        part = replace(view, images=cut(view.images), mask=mask)
        near = self._one_kernel(part, light.cut(cut), limits)

        def onward(rows: slice | Tensor, convinced: int) -> Fit:
            if convinced:
                return near.rows(rows)
            own_light, own_starts = rows_of((light, starts), rows)
            return self._climb(view.rows(rows), own_light, limits, own_starts, depth)

        # Echoes earn more confidence than any blur, so the part's own evidence decides.
        convincing = evidence_of(near) > TUNING.convincing
        return grouped(convincing & (helpfulness(near) > TUNING.unconvinced), onward)

    def _one_kernel(self, view: Scene, light: Light, limits: Limits) -> Fit:
        """The search without a field, for a picture of which parts are missing."""
        uniform, limits = self.view(), limits._replace(shape=view.images.shape[2:])
        uniform.roll = False
        return uniform._climb(view, light, limits, None, limits.depth)

    def _climb(
        self, view: Scene, light: Light, limits: Limits, starts: Starts | None, depth: int
    ) -> Fit:
        """The rest of the way up from `depth`. Images part company where their windows differ."""
        largest = limits.largest_window(depth)

        def onward(rows: slice | Tensor, side: int) -> Fit:
            own, own_light = view.rows(rows), rows_of(light, rows)
            coarser = starts and rows_of(starts, rows)
            if side == 0:
                # The blur has outgrown every window, so the coarser level serves as the finest.
                assert coarser is not None
                trail = {level - depth - 1: leader for level, leader in coarser.trail.items()}
                coarser, side = coarser._replace(trail=trail), coarser.rivals.kernels.shape[2]
                fit = self._finish(
                    reduced(own, depth + 1), limits._replace(size=None), coarser, side, 1
                )
                return enlarged(fit, depth + 1)
            if depth == 0:
                return self._finish(own, limits, coarser, side, RATIO)
            steps = math.ceil(TUNING.coarse_shares[min(depth, 3) - 1] * self.iterations)
            with torch.no_grad():
                finer = next_round(own_light.reduced(depth), coarser, side, depth, steps)
            return self._climb(own, own_light, limits, finer, depth - 1)

        if starts is None or not readable(light.image):
            return onward(slice(None), largest)
        extents = starts.extent()
        suspect = limits.suspects(extents, depth)
        if suspect.any():

            def apart(rows: slice | Tensor, long: int) -> Fit:
                own_light, own_starts = rows_of((light, starts), rows)
                climb = self._unless_echoes if long else self._climb
                return climb(view.rows(rows), own_light, limits, own_starts, depth)

            return grouped(suspect, apart)
        sides = window_for(extents)
        if depth > 0:
            sides = sides.where(sides == 0, sides.clamp_min(TUNING.streak_window))
        if largest <= TUNING.windows[-1]:
            sides = sides.masked_fill(sides == 0, largest)
        return grouped(sides.clamp_max(largest), onward)

    def _finish(
        self, view: Scene, limits: Limits, starts: Starts | None, side: int, zoom: float
    ) -> Fit:
        """Measure the curve, refine the best start under it, try a field, and judge the result."""
        if starts is None:
            kernel, strictness = flat_kernel(view.images, (side, side)), torch.zeros_like(view.unit)
        else:
            kernel = recentred(starts.rivals.kernels[:, :1], (side, side), zoom)
            strictness = starts.rivals.strictness[:, :1, None, None]
        fitted = fitted_camera(view, kernel.detach())
        gamma = fitted.camera.gamma
        # The kernel's misfit is what the refinement is to remove, so it is no noise here.
        noise = fitted.measured.band_noise.minimum(view.measured.band_noise)
        whole = Light.of(view.stating(noise=noise * view.unit), gamma)
        light = whole.region(region_side(side, 0))
        stages = min(max(side // TUNING.stage_pixels, TUNING.stages), TUNING.most_stages)
        solver, start = L0Solver(light, kernel, strictness, 0, stages), kernel
        state, report = self._refined(solver, kernel, view.loop)
        kernel = without_specks(state.kernel)
        kernel, evidence = simplest(kernel, light, starts and starts.shape.scaled(zoom))
        with torch.no_grad():
            signs = signs_of(kernel, start, light, evidence)
        if not (self.roll and _has_parts(view)):
            return self._judged(Fit(kernel, report, -evidence[:, 0]), signs)
        single = Single(
            whole, kernel, report, -evidence[:, 0], signs, starts.trail if starts else {}
        )
        return FieldSearch(limits, self.alternate, self._judged)(single)

    def _judged(self, fit: Fit, signs: Signs) -> Fit:
        return verdict(fit, signs)

    def _reviewed(self, light: Light, fit: Fit) -> Fit:
        return reviewed(light, fit)

    def _refined(self, solver: L0Solver, kernel: Tensor, loop: Loop) -> tuple[Alternation, Report]:
        def step(state: Alternation, index: int) -> Alternation:
            refining = 2 * index >= loop.iterations - 2
            return solver.step(state, Pace(index, loop.iterations, refining))

        return self.alternate(step, Alternation(kernel, solver.observed), loop)


def _has_parts(view: Scene) -> bool:
    """Whether the picture is large enough for its parts to be told apart, and has values."""
    return readable(view.images) and min(view.images.shape[2:]) >= 2 * TUNING.smallest_field
