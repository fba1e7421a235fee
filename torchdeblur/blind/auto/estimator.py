"""The default estimator."""

from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from ...camera.saturation import highlights, is_clipped, is_dark, is_page
from ...core.kernels import in_own_window
from ...core.pixels import dilated, thinned
from ...core.settings import Setting
from ...solvers.batch import peak, readable
from ...solvers.driver import Loop
from ..base import Fit, KernelEstimator, Options, Scene
from ..islands import without_islands
from ..kernel_step import project
from ..pyramid import RATIO, depth_for, recentred, support
from .confidence import judged
from .starts import View, contest
from .streaks import LONGEST_STREAK, common_streak

WINDOWS = (31, 43, 59, 81, 111)
"""The windows from which one is chosen. The smallest serves every smaller blur as well."""


class AutoEstimator(KernelEstimator):
    """A `contest` of `HalfQuadratic` estimates on the picture's most informative region.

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
        self, *, noise: Setting | None = None, srgb: bool = False, **options: Unpack[Options]
    ) -> None:
        super().__init__(**options)
        self.configure(noise=noise)
        self.srgb = srgb

    def estimate(self, scene: Scene) -> Fit:
        if self.srgb:
            scene = replace(scene, images=scene.images.clamp_min(0) ** 2.2)
        clipped = dilated(
            highlights(scene.images.amax(1, keepdim=True), is_clipped(thinned(scene.images))), 3
        )
        mask = 1 - clipped if scene.mask is None else (1 - clipped) * scene.mask
        grey, noise = scene.grey, scene.noise(self.noise).expand(len(mask), 1, 1, 1)
        # The brightest pixel of a page is its paper plus the largest of the noise.
        paper = torch.where(is_page(thinned(grey)), peak(grey) - 3.5 * noise, torch.inf)
        view = View(grey, mask, noise, paper)
        free = scene.size is None and readable(mask)
        choices = [side for side in WINDOWS if free and 3.6 * side <= min(mask.shape[2:])]
        if len(choices) > 1:
            fit = self.in_own_windows(view, choices, scene.loop)
        else:
            fit = self.in_window(view, scene.window, scene.loop)
        window = (min(LONGEST_STREAK, choices[-1]),) * 2 if choices else scene.window
        # By day, bright shapes that repeat are things and not streaks.
        lights = clipped * is_dark(thinned(scene.images))
        if min(window) >= 15 and readable(lights) and lights.any():
            fit = common_streak(fit, view.image.detach(), lights, window)
        return replace(fit, kernel=in_own_window(fit.kernel)) if free else fit

    def in_own_windows(self, view: View, choices: list[int], loop: Loop) -> Fit:
        sides, seed, depth = self.probe(view, choices)
        groups = {int(side): (sides == side).nonzero().flatten() for side in sides.unique()}
        fits = [
            self.in_window(view.rows(rows), (side, side), loop, (seed[rows], depth))
            for side, rows in groups.items()
        ]
        fit = Fit.joined(fits, torch.cat(list(groups.values())).argsort())
        # Lines of text look like a long blur on the reduced copy, so pages try a small window too.
        doubtful = (view.paper.isfinite().flatten() & (sides > choices[0])).nonzero().flatten()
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
    def probe(self, view: View, choices: list[int]) -> tuple[Tensor, Tensor, int]:
        """Each image's window, the kernel of the reduced copy that chose it, and its depth."""
        depth = depth_for((choices[-1],), 28)
        window = (int(choices[-1] / RATIO**depth) | 1,) * 2
        kernel = contest(
            view.region(choices[-1]).reduced(depth), window, Loop(self.iterations), self.alternate
        ).kernel
        bright = without_islands(project(kernel, 0.1 * peak(kernel)), 0.05)
        extent = (
            torch.stack([last - first + 1 for first, last in support(bright, 0.015)])
            .amax(0)
            .flatten()
        )
        # A long blur often has a faint tail that the reduced copy does not show.
        needed = 1.9 * RATIO**depth * extent - 12
        sides = torch.tensor(choices, device=kernel.device)
        return (
            sides[torch.bucketize(needed, sides[:-1].to(extent))],
            kernel,
            depth,
        )

    def in_window(
        self,
        view: View,
        window: tuple[int, ...],
        loop: Loop,
        seed: tuple[Tensor, int] | None = None,
    ) -> Fit:
        region, roomy = view.region(max(window)), window
        if seed is None and max(window) > WINDOWS[0]:
            # A kernel drifts on its way up, and one that fills its window would lose an end.
            roomy = tuple(
                max(k, min(int(1.3 * k), n // 5) | 1)
                for k, n in zip(window, region.image.shape[2:], strict=True)
            )
        fit = contest(region, roomy, loop, self.alternate, seed)
        return judged(replace(fit, kernel=recentred(fit.kernel, window)), region)
