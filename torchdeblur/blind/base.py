"""What all kernel estimators share: checks, units, and the walk from coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..camera.noise import measure_noise
from ..core.images import Array, as_batch, trusted
from ..core.kernels import resized_window
from ..core.method import Method, MethodOptions, Outcome, full_precision
from ..core.pixels import fill_holes
from ..core.settings import Setting, count, resolve
from ..solvers.batch import epsilon, peak
from ..solvers.driver import Callback, Loop, Report, State, Status, Step, iterate
from .kernel_step import flat_kernel, point_kernel
from .pyramid import RATIO, Level, levels, recentred

KernelSize = int | Sequence[int]


class Options(MethodOptions, total=False):
    kernel_size: KernelSize | None
    differentiated: int


@dataclass(frozen=True)
class Estimate(Outcome):
    """An estimated kernel, with how the work on each image ended at the finest scale.

    `objective` is what the estimator minimised, per image and pixel. `confidence` runs from 0 to 1,
    and under 0.5 the kernel may well do harm. Each is NaN where an estimator has none.
    """

    kernel: Any
    objective: Tensor
    confidence: Tensor


@dataclass(frozen=True)
class Fit:
    """Kernels `(B, 1, h, w)`, and what an estimator can say of each."""

    kernel: Tensor
    report: Report
    objective: Tensor | None = None
    confidence: Tensor | None = None

    def _columns(self) -> list[Tensor]:
        nothing = torch.full_like(self.report.residual, torch.nan)
        return [
            *self.report,
            *(nothing if x is None else x for x in (self.objective, self.confidence)),
        ]

    @staticmethod
    def joined(fits: "Sequence[Fit]", order: Tensor | slice = slice(None)) -> "Fit":
        """The fits of several groups of images as one, in the largest of their windows."""
        size = [max(fit.kernel.shape[axis] for fit in fits) for axis in (2, 3)]
        groups = ([resized_window(fit.kernel, size), *fit._columns()] for fit in fits)
        kernel, *columns = (torch.cat(parts)[order] for parts in zip(*groups, strict=True))
        return Fit(kernel, Report(*columns[:3]), *columns[3:])


@dataclass(frozen=True)
class Scene:
    """Blurred images `(B, C, H, W)` divided by `scale`, and the size of kernel to look for."""

    images: Tensor
    mask: Tensor | None
    size: tuple[int, ...] | None
    scale: Tensor
    loop: Loop

    @property
    def grey(self) -> Tensor:
        # The plain mean suits any number of channels, and has the least noise.
        return self.images.mean(1, keepdim=True)

    def noise(self, given: Setting | None = None) -> Tensor:
        """The noise of the grey images: as given in the caller's units, or measured."""
        if given is None:
            return measure_noise(self.grey, self.mask)
        return resolve(given, self.images) / self.scale

    @property
    def window(self) -> tuple[int, ...]:
        """The size asked for, or else one that holds most camera shake and fits the image."""
        return self.size or tuple(min(31, n // 6 * 2 + 1) for n in self.images.shape[2:])


class KernelEstimator(Method):
    """Base of the methods that find the kernel of a blurred image. Subclasses define `estimate`.

    Args:
        kernel_size: The kernel's window, one number or `(h, w)`. A call may override it.
        differentiated: Gradients pass through this many of the last alternations at the finest
            scale. The kernel and image that those start from count as constants.
        options: `iterations` (alternations at each scale), `tolerance` and `data_range`.
    """

    def __init__(
        self, *, kernel_size: KernelSize | None = None, differentiated: int = 2, **options: Any
    ) -> None:
        super().__init__(**options)
        self.kernel_size = None if kernel_size is None else _window(kernel_size)
        self.differentiated = count("differentiated", differentiated, least=0)

    def estimate(self, scene: Scene) -> Fit:
        """Kernels `(B, 1, h, w)` that sum to one."""
        raise NotImplementedError

    def forward(
        self, blurred: Array, kernel_size: KernelSize | None = None, mask: Array | None = None
    ) -> Any:
        """The kernel: `(h, w)` for one image, `(B, 1, h, w)` for a batch."""
        estimate = self.solve(blurred, kernel_size, mask)
        self.warn_of_divergence(estimate.status)
        return estimate.kernel

    def solve(
        self,
        blurred: Array,
        kernel_size: KernelSize | None = None,
        mask: Array | None = None,
        callback: Callback | None = None,
    ) -> Estimate:
        """The kernel, with each image's status, iteration count and residual.

        `callback` is called after each alternation with its number at the present scale and the
        kernel so far.
        """
        images, layout = as_batch(blurred)
        images, weights = trusted(images, mask, 2)
        size = self.kernel_size if kernel_size is None else _window(kernel_size)
        if size and any(k > n for k, n in zip(size, images.shape[2:], strict=True)):
            raise ValueError(
                f"a kernel of size {size} cannot be estimated from an image of size "
                f"{tuple(images.shape[2:])}"
            )
        watch = callback and (lambda done, kernel: callback(done, layout.kernel(kernel)))

        def work(rows: slice) -> Fit:
            own = None if weights is None else weights[rows]
            return self.for_images(rows, len(images))._solve_chunk(images[rows], own, size, watch)

        with full_precision(images):
            fit = Fit.joined([work(slice(None))] if watch else self.in_chunks(work, images))
        assert fit.objective is not None
        assert fit.confidence is not None
        return Estimate(*fit.report, layout.kernel(fit.kernel), fit.objective, fit.confidence)

    def _solve_chunk(
        self,
        images: Tensor,
        mask: Tensor | None,
        size: tuple[int, ...] | None,
        callback: Callback | None,
    ) -> Fit:
        scale = self.white_level(images)
        images = images / scale
        if mask is not None:
            images, mask = fill_holes(images, mask), mask.amin(1, keepdim=True)
        loop = Loop(self.iterations, self.tolerance_for(images), callback)
        fit = self.estimate(Scene(images, mask, size, scale, loop))
        kernel, report = fit.kernel, fit.report
        # A flat image says nothing of its blur.
        flat = peak(images.amax((2, 3), True) - images.amin((2, 3), True)) < 100 * epsilon(images)
        status = report.status.masked_fill(flat.flatten(), Status.CONVERGED)
        kernel = torch.where(flat, point_kernel(kernel, kernel.shape[2:]), kernel)
        return replace(fit, kernel=kernel, report=report._replace(status=status))

    def alternate(self, step: Step, state: State, loop: Loop) -> tuple[State, Report]:
        """Run the alternations, and record only the last ones for autograd."""
        first = (
            loop.iterations - self.differentiated if torch.is_grad_enabled() else loop.iterations
        )

        def truncated(state: State, index: int) -> State:
            if index >= first:
                return step(state, index)
            with torch.no_grad():
                return tuple(part.detach() for part in step(state, index))

        return iterate(truncated, state, loop)


class CoarseToFine(KernelEstimator):
    """An estimator that works up a pyramid. Subclasses define `refine`, the work at one level."""

    smallest_kernel = 5

    def refine(self, level: Level, kernel: Tensor, scene: Scene) -> Fit:
        """A better kernel than the coarser level's."""
        raise NotImplementedError

    def estimate(self, scene: Scene) -> Fit:
        fit = None
        for level in levels(scene.grey, scene.mask, scene.window, self.smallest_kernel):
            with torch.set_grad_enabled(torch.is_grad_enabled() and level.depth == 0):
                kernel = (
                    flat_kernel(level.image, level.size)
                    if fit is None
                    else recentred(fit.kernel, level.size, RATIO)
                )
                fit = self.refine(level, kernel, scene)
        assert fit is not None
        return replace(fit, kernel=recentred(fit.kernel, scene.window))


def _window(size: KernelSize) -> tuple[int, ...]:
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"kernel_size must be one number or (h, w), not {size!r}")
    return tuple(count("kernel_size", side) for side in sides)
