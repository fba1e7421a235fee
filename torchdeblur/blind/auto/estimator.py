"""The default estimator."""

from dataclasses import replace

import torch
from torch import Tensor

from ...camera.observation import Observation, observe
from ...camera.saturation import highlights, is_clipped, is_dark, is_page
from ...core.kernels import in_own_window
from ...core.pixels import dilated, thinned
from ...core.settings import Setting
from ...solvers.batch import peak, readable
from ...solvers.driver import Loop
from ..base import Fit, KernelEstimator, KernelSize, Scene
from ..pyramid import RATIO, depth_for, recentred, reduced
from .confidence import judged
from .region import region_for
from .starts import multi_start
from .streaks import LONGEST_STREAK, common_streak
from .tuning import TUNING
from .window import fitting_window, windows_for, with_room


class AutoEstimator(KernelEstimator):
    """L0 estimates from several starts, on the picture's most informative region.

    Without a `kernel_size` it first measures the blur on a reduced copy, and returns a window that
    just holds the kernel. Clipped highlights are left out, unless they draw the kernel themselves
    (`common_streak`). A sharp picture gets a point, and `solve` reports a confidence.

    Args:
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        srgb: Undo the display curve first, since a camera blurs light and not its encoding.
    """

    default_iterations = 10
    noise: Setting | None

    def __init__(
        self,
        *,
        noise: Setting | None = None,
        srgb: bool = False,
        kernel_size: KernelSize | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(kernel_size, iterations, tolerance, data_range, differentiated)
        self.configure(noise=noise)
        self.srgb = srgb

    def chooses_window(self, size: KernelSize | None) -> bool:
        return size is None and self.kernel_size is None

    def estimate(self, scene: Scene) -> Fit:
        if self.srgb:
            light = observe(scene.images.clamp_min(0) ** TUNING.gamma, scene.mask)
            scene = replace(scene, images=light.images, measured=light.measured)
        clipped = dilated(
            highlights(scene.images.amax(1, keepdim=True), is_clipped(scene.measured.sample)), 3
        )
        mask = 1 - clipped if scene.mask is None else (1 - clipped) * scene.mask
        grey, noise = scene.grey().images, scene.noise(self.noise).expand(len(mask), 1, 1, 1)
        # Only on a page does the paper bound the sharp image.
        paper = peak(grey) - TUNING.paper_margin * noise
        highest = torch.where(is_page(thinned(grey)), paper, torch.inf)
        measured = scene.measured._replace(noise=noise, highest=highest)
        view = Observation(grey, mask, measured, scene.unit)
        free = scene.size is None and readable(mask)
        choices = windows_for(mask.shape[2:]) if free else []
        if len(choices) > 1:
            fit = self.in_own_windows(view, choices, scene.loop)
        else:
            fit = self.in_window(view, scene.window, scene.loop)
        window = (min(LONGEST_STREAK, choices[-1]),) * 2 if choices else scene.window
        # By day, bright shapes that repeat are things and not streaks.
        lights = clipped * is_dark(scene.measured.sample)
        if min(window) >= 15 and readable(lights) and lights.any():
            fit = common_streak(fit, view.images.detach(), lights, window)
        return replace(fit, kernel=in_own_window(fit.kernel)) if free else fit

    def in_own_windows(self, view: Observation, choices: list[int], loop: Loop) -> Fit:
        sides, seed, depth = self.probe(view, choices)
        groups = {int(side): (sides == side).nonzero().flatten() for side in sides.unique()}
        fits = [
            self.in_window(view.rows(rows), (side, side), loop, (seed[rows], depth))
            for side, rows in groups.items()
        ]
        fit = Fit.joined(fits, torch.cat(list(groups.values())).argsort())
        # Lines of text look like a long blur on the reduced copy, so pages try a small window too.
        pages = view.measured.highest.isfinite().flatten()
        doubtful = (pages & (sides > choices[0])).nonzero().flatten()
        if len(doubtful) == 0:
            return fit
        small = self.in_window(view.rows(doubtful), (choices[0],) * 2, loop)
        assert fit.confidence is not None
        assert small.confidence is not None
        better = small.confidence >= fit.confidence[doubtful]
        order = torch.arange(len(sides), device=sides.device)
        order[doubtful[better]] = len(sides) + better.nonzero().flatten()
        return Fit.joined([fit, small], order)

    @torch.no_grad()
    def probe(self, view: Observation, choices: list[int]) -> tuple[Tensor, Tensor, int]:
        """Each image's window, the kernel of the reduced copy that chose it, and its depth."""
        depth = depth_for((choices[-1],), TUNING.probe_window)
        window = (int(choices[-1] / RATIO**depth) | 1,) * 2
        small, loop = reduced(region_for(view, choices[-1]), depth), Loop(self.iterations)
        kernel = multi_start(small, window, loop, self.alternate, reduction=depth).kernel
        return fitting_window(kernel, depth, choices), kernel, depth

    def in_window(
        self,
        view: Observation,
        window: tuple[int, ...],
        loop: Loop,
        seed: tuple[Tensor, int] | None = None,
    ) -> Fit:
        region = region_for(view, max(window))
        roomy = with_room(window, region.images.shape[2:]) if seed is None else window
        fit = multi_start(region, roomy, loop, self.alternate, seed)
        return judged(replace(fit, kernel=recentred(fit.kernel, window)), region)
