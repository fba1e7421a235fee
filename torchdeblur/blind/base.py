"""What all kernel estimators share: checks, units, and the walk from coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..camera.model import Camera
from ..camera.observation import Observation, observe
from ..camera.rims import rims
from ..core.images import Array, ArrayT
from ..core.intake import take_in
from ..core.kernels import own_side, resized_window
from ..core.method import Method, Outcome, full_precision
from ..core.names import option
from ..core.settings import Setting, count
from ..solvers.batch import epsilon, peak, readable
from ..solvers.driver import Callback, Loop, Report, State, Status, Step, iterate, mapped
from .kernel_step import flat_kernel, point_kernel
from .pyramid import RATIO, Level, levels, recentred

KernelSize = int | Sequence[int]
Region = Sequence[int]
"""Its top, left, height and width, in pixels."""
_SMALLEST_REGION = 32


@dataclass(frozen=True)
class Estimate(Outcome):
    """An estimated kernel, with how the work on each image ended at the finest scale.

    Attributes:
        status: Each image's `Status`.
        iterations: The alternations that it took.
        residual: The kernel's last relative change.
        kernel: `(h, w)` for one image, and `(B, 1, h, w)` for a batch.
        objective: What the estimator minimised, for each pixel, or NaN if it has none.
        confidence: From 0 to 1, or NaN if it has none. Under 0.5 the kernel may well do harm.
    """

    kernel: Any
    objective: Tensor
    confidence: Tensor

    def plot(self, blurred: Array | None = None) -> Any:
        """A matplotlib figure of each kernel, beside its `blurred` image."""
        from ..plots import figure_of

        return figure_of(self, blurred)

    def _first(self) -> Any:
        return self.kernel

    def _part(self, name: str, value: Any, index: Any) -> Any:
        # One image's report still has a row.
        return super()._part(
            name, value, [index] if isinstance(index, int) and name != "kernel" else index
        )


@dataclass(frozen=True)
class Fit:
    """What an estimator returns for a batch.

    Attributes:
        kernel: The kernels `(B, 1, h, w)`.
        report: How the alternations ended, as `iterate` returns it.
        objective: What was minimised, `(B,)`.
        confidence: From 0 to 1, `(B,)`.
        field: If the blur of any image varies, the kernels in the cells of a grid, as for
            `SpaceVariantBlur`: `(B, rows, columns, h, w)`. `kernel` is then the centre's.
    """

    kernel: Tensor
    report: Report
    objective: Tensor | None = None
    confidence: Tensor | None = None
    field: Tensor | None = None

    def unblurred(self, images: Tensor) -> "Fit":
        """The same with a point for each image at which `images` is true."""
        point, images = point_kernel(self.kernel, self.kernel.shape[2:]), images.view(-1, 1, 1, 1)
        field = None if self.field is None else point[:, None].where(images[:, None], self.field)
        return replace(self, kernel=point.where(images, self.kernel), field=field)

    def in_window(self, size: Sequence[int]) -> "Fit":
        field = None if self.field is None else resized_window(self.field, list(size))
        return replace(self, kernel=resized_window(self.kernel, list(size)), field=field)

    def in_own_window(self) -> "Fit":
        """In the smallest odd square that holds all its kernels."""
        cells = () if self.field is None else (self.field.flatten(1, 2),)
        side = own_side(torch.cat([self.kernel, *cells], 1))
        return self.in_window((side, side))

    def rows(self, rows: slice | Tensor) -> "Fit":
        """Those of some images, without a field if none of theirs varies."""
        field = None if self.field is None else self.field[rows]
        if field is not None and readable(field) and (field == field[:, :1, :1]).all():
            field = None
        kernel, *columns = (column[rows] for column in (self.kernel, *self._columns()))
        return Fit(kernel, Report(*columns[:3]), columns[3], columns[4], field)

    def or_nan(self, values: Tensor | None) -> Tensor:
        return torch.full_like(self.report.residual, torch.nan) if values is None else values

    def _columns(self) -> list[Tensor]:
        return [*self.report, self.or_nan(self.objective), self.or_nan(self.confidence)]

    @staticmethod
    def joined(fits: "Sequence[Fit]", order: Tensor | slice = slice(None)) -> "Fit":
        """The fits of several groups of images as one, in the largest of their windows."""
        size = [max(fit.kernel.shape[axis] for fit in fits) for axis in (2, 3)]
        fits = [fit.in_window(size) for fit in fits]
        groups = ([fit.kernel, *fit._columns()] for fit in fits)
        kernel, *columns = (torch.cat(parts)[order] for parts in zip(*groups, strict=True))
        joined = Fit(kernel, Report(*columns[:3]), *columns[3:])
        cells = next((fit.field.shape[1:] for fit in fits if fit.field is not None), None)
        if cells is None:
            return joined
        fields = [
            f.kernel[:, None].expand(-1, *cells) if f.field is None else f.field for f in fits
        ]
        return replace(joined, field=torch.cat(fields)[order])


@dataclass(frozen=True)
class Scene(Observation):
    """An observation with white at one, the `size` of kernel to look for, and the `loop` to run.

    Its mask has one channel, and its noise is that of the grey image.
    """

    size: tuple[int, ...] | None
    loop: Loop

    def noise(self, given: Setting | None = None) -> Tensor:
        return self.measured.grey_noise if given is None else self.level(given)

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
        iterations: The most alternations between image and kernel at each scale.
    """

    region: Region | None = None

    def __init__(
        self,
        kernel_size: KernelSize | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(iterations, tolerance, data_range)
        self.kernel_size = None if kernel_size is None else _window(kernel_size)
        self.differentiated = count("differentiated", differentiated, least=0)

    def estimate(self, scene: Scene) -> Fit:
        """Kernels `(B, 1, h, w)` that sum to one."""
        raise NotImplementedError

    def within(self, region: Region | None) -> Self:
        """The same estimator, for the blur of that part of each picture."""
        if region is None:
            return self
        if not isinstance(region, Sequence) or len(region) != 4:
            raise ValueError(f"{option('region')} is top, left, height and width, not {region!r}")
        view, least = self.view(), (0, 0, _SMALLEST_REGION, _SMALLEST_REGION)
        names = (f"the region's {name}" for name in ("top", "left", "height", "width"))
        view.region = [
            count(*own[:2], least=own[2]) for own in zip(names, region, least, strict=True)
        ]
        return view

    def chooses_window(self, size: KernelSize | None) -> bool:
        """Whether, called with this size, it fits each kernel's window to the blur."""
        return False

    def forward(
        self,
        blurred: ArrayT,
        kernel_size: KernelSize | None = None,
        mask: Array | None = None,
        *,
        camera: Camera | None = None,
    ) -> ArrayT:
        """The kernel: `(h, w)` for one image, `(B, 1, h, w)` for a batch."""
        estimate = self.solve(blurred, kernel_size, mask, camera=camera)
        self.warn_of_divergence(estimate.status)
        return estimate.kernel

    def solve(
        self,
        blurred: Array,
        kernel_size: KernelSize | None = None,
        mask: Array | None = None,
        callback: Callback | None = None,
        *,
        camera: Camera | None = None,
    ) -> Estimate:
        """The kernel, with each image's status, iteration count and residual.

        `callback` is called after each alternation with its number at the present scale and the
        kernel so far.
        """
        batch = take_in(blurred, mask, 2)
        observation = observe(batch.images, batch.mask, camera)
        fit = self.run(observation, kernel_size, batch.watching_kernels(callback))
        kernel = batch.layouts[0].kernel(fit.kernel)
        return Estimate(*fit.report, kernel, fit.or_nan(fit.objective), fit.or_nan(fit.confidence))

    def run(
        self,
        observation: Observation,
        kernel_size: KernelSize | None = None,
        callback: Callback | None = None,
    ) -> Fit:
        """The work on tensors, which the functions, the module and the command all come to."""
        observation = observation if self.region is None else _cropped(observation, self.region)
        images, size = observation.images, self._size_for(observation.images, kernel_size)

        def work(rows: slice) -> Fit:
            view = self.for_images(rows, len(images))
            scene = view._scene(observation.rows(rows), size, callback)
            return unless_flat(view.estimate(scene), scene.images)

        with full_precision(images):
            return Fit.joined([work(slice(None))] if callback else self.in_chunks(work, images))

    def _size_for(self, images: Tensor, kernel_size: KernelSize | None) -> tuple[int, ...] | None:
        size = self.kernel_size if kernel_size is None else _window(kernel_size)
        if size and any(k > n for k, n in zip(size, images.shape[2:], strict=True)):
            raise ValueError(
                f"a kernel of size {size} cannot be estimated from an image of size "
                f"{tuple(images.shape[2:])}"
            )
        return size

    def _scene(
        self, observation: Observation, size: tuple[int, ...] | None, callback: Callback | None
    ) -> Scene:
        observation = _without_strays(observation)
        observation = observation.normalised(self.white_level(observation.measured.white))
        images, mask = observation.images, observation.mask
        observation = replace(observation, mask=None if mask is None else mask.amin(1, True))
        loop = Loop(self.iterations, self.tolerance_for(images), callback)
        return Scene(**observation.parts(), size=size, loop=loop)

    @classmethod
    def run_together(
        cls,
        batches: "Sequence[tuple[Self, Observation]]",
        kernel_size: KernelSize | None = None,
        callback: Callback | None = None,
    ) -> list[Fit]:
        """`run` on batches of several sizes, each with the module's view for its images."""
        return [view.run(observation, kernel_size, callback) for view, observation in batches]

    def alternate(self, step: Step[State], state: State, loop: Loop) -> tuple[State, Report]:
        """Run the alternations, and record only the last ones for autograd."""
        first = (
            loop.iterations - self.differentiated if torch.is_grad_enabled() else loop.iterations
        )

        def truncated(state: State, index: int) -> State:
            if index >= first:
                return step(state, index)
            with torch.no_grad():
                return mapped(Tensor.detach, step(state, index))

        return iterate(truncated, state, loop)


class CoarseToFine(KernelEstimator):
    """An estimator that works up a pyramid. Subclasses define `refine`, the work at one level."""

    smallest_kernel = 5

    def refine(self, level: Level, kernel: Tensor, scene: Scene) -> Fit:
        """A better kernel than the coarser level's."""
        raise NotImplementedError

    def estimate(self, scene: Scene) -> Fit:
        fit = None
        for level in levels(scene.grey(), scene.mask, scene.window, self.smallest_kernel):
            with torch.set_grad_enabled(torch.is_grad_enabled() and level.depth == 0):
                kernel = (
                    flat_kernel(level.image, level.size)
                    if fit is None
                    else recentred(fit.kernel, level.size, RATIO)
                )
                fit = self.refine(level, kernel, scene)
        assert fit is not None
        return replace(fit, kernel=recentred(fit.kernel, scene.window))


def unless_flat(fit: Fit, images: Tensor) -> Fit:
    """A flat image says nothing of its blur."""
    flat = peak(images.amax((2, 3), True) - images.amin((2, 3), True)) < 100 * epsilon(images)
    status = fit.report.status.masked_fill(flat.flatten(), Status.CONVERGED)
    return replace(fit.unblurred(flat), report=fit.report._replace(status=status))


def _cropped(observation: Observation, region: Region) -> Observation:
    (top, left, height, width), shape = region, observation.images.shape[2:]
    if top + height > shape[0] or left + width > shape[1]:
        raise ValueError(
            f"the region {top}, {left}, {height}, {width} (top, left, height, width) does not lie "
            f"within a picture {shape[0]} px high and {shape[1]} wide"
        )
    part = (..., slice(top, top + height), slice(left, left + width))
    mask = None if observation.mask is None else observation.mask[part]
    return replace(observation, images=observation.images[part], mask=mask)


def _without_strays(observation: Observation) -> Observation:
    """With hot and dead pixels and drawn rims masked. Being sharp, they would speak for no blur."""
    images, measured = observation.images, observation.measured
    steady = (images >= measured.lowest) & (images <= measured.highest)
    steady = steady & ~rims(images, measured.highest - measured.lowest)
    if readable(steady) and steady.all():
        return observation
    return replace(observation, mask=observation.masked(steady.to(images.dtype)))


def _window(size: KernelSize) -> tuple[int, ...]:
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"kernel_size must be one number or (h, w), not {size!r}")
    return tuple(count("kernel_size", side) for side in sides)
