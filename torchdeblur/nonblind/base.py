"""What all non-blind methods share: checks, units, tiles and the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..camera.model import Camera, reported
from ..camera.observation import Observation, observe
from ..core.branches import Rows, reordered, rows_by_key
from ..core.images import Array, ArrayT, as_batch
from ..core.intake import Batch
from ..core.kernels import as_fields, as_kernels, mass, without_negative_taps
from ..core.memory import default_budget, out_of_memory
from ..core.method import Method, full_precision, joined
from ..core.names import one_of
from ..core.pattern import Pattern
from ..core.pixels import smoothed
from ..core.settings import Setting
from ..operators.base import Operator
from ..operators.blur import Blur
from ..operators.field import KernelField, Kernels, as_channels, changed
from ..operators.frame import BOUNDARIES
from ..operators.general import General
from ..operators.space_variant import SpaceVariantBlur
from ..solvers.batch import magnitude, readable
from ..solvers.driver import Callback, Loop, Report, Status
from ..terms.data import Squared
from .posing import taken_with
from .problem import Problem, blur_of
from .solution import Run, Solution, prior_names
from .tiles import Tile, tiles


class Deconvolution(Method):
    """Base of the methods that restore an image from a known kernel. Subclasses define `restore`.

    Args:
        boundary: What lies beyond the frame: `"unknown"`, `"circular"`, `"reflect"`,
            `"replicate"` or `"zeros"`.
        ndim: 3 for volumes.
        checkpoint: Trade time for memory when gradients pass through unrolled iterations.
        memory: The working memory for one image, in bytes. Larger ones are restored in tiles.
        target: Restore to a Gaussian of this σ in pixels, and not to points: one number, or one for
            each axis. Stars then stay round, and the noise is lower.
    """

    needs_positive_kernel = False
    needs_unit_gain = False
    """Whether it reads its settings from the data, as if the kernel summed to one."""
    target: tuple[float, ...] | None = None
    _history: list[Tensor] | None = None
    copies = 40
    """About how many arrays of the image's size the method holds at once."""

    def __init__(
        self,
        iterations: int | None = None,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
        target: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range)
        if ndim not in (2, 3):
            raise ValueError(f"ndim must be 2, or 3 for volumes, not {ndim!r}")
        self.boundary = one_of("boundary", boundary, BOUNDARIES)
        if memory is not None and not 0 < memory < math.inf:
            raise ValueError(f"memory must be a positive number of bytes, not {memory}")
        self.ndim, self.checkpoint, self.memory = ndim, checkpoint, memory
        self.target = None if target is None else _widths(target, ndim)

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        """The sharp image, of the size that `problem.blur` takes."""
        raise NotImplementedError

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        """What `restore` minimises, `(B,)`. A method that has no such sum gives ½ ‖H u − f‖²."""
        return problem.misfit(image, Squared())

    def needs_noise(self) -> bool:
        """Whether it must be measured, which takes a good part of a quick method's time."""
        return True

    def knowing(self, pattern: Pattern) -> Self:
        """The method for images that are known in part. Most have no use for that."""
        return self

    def calibrated(self, observation: Observation, kernel: Kernels | Operator) -> Observation:
        """The whole images, with what this method must know of their camera before they are cut."""
        return observation

    def window_for(self, size: Sequence[int], shape: Sequence[int]) -> list[int]:
        """The window in which a kernel of this size is applied to images of this shape."""
        return list(size)

    def kinds(self, observation: Observation) -> Tensor | None:
        """A number for each image, if those with different numbers need different work."""
        return None

    def priors(self, observation: Observation) -> Tensor | None:
        """For a calibrated one, each image's place in `PRIORS`, if the method chooses."""
        return None

    def judged(self, observation: Observation, image: Tensor) -> tuple[Tensor, Tensor | None]:
        """What is kept of the whole restored images, and the chance that each got better."""
        return image, None

    def scale_for(self, observation: Observation) -> Tensor:
        """What the images are divided by."""
        return self.white_level(observation.measured.white)

    def forward(
        self,
        blurred: ArrayT,
        kernel: Array | Operator,
        mask: Array | None = None,
        *,
        camera: Camera | None = None,
    ) -> ArrayT:
        """The restored image. Warns if the method diverged."""
        solution = self.solve(blurred, kernel, mask, camera=camera)
        self.warn_of_divergence(solution.status)
        return solution.image

    def solve(
        self,
        blurred: Array,
        kernel: Array | Operator,
        mask: Array | None = None,
        callback: Callback | None = None,
        *,
        camera: Camera | None = None,
        history: bool = False,
    ) -> Solution:
        """The restored image, with each image's status, iteration count and residual.

        Args:
            blurred: The image or batch.
            kernel: The kernel, used as given, or an operator in its place.
            mask: The pixels to trust: booleans, or weights from 0 to 1.
            callback: Called after each step with the number of steps and the image so far.
            camera: What is known of the camera. The rest is measured.
            history: Record the `objective` after each step. The image is then not tiled.
        """
        method, batch, blur, observation = self._posed(blurred, kernel, mask, camera)
        watch = batch.watching_images(callback)
        if history:
            method, watch = method.view(), watch or (lambda *_: None)
            method._history = []
        images, report, observation, _ = method.run(observation, blur, watch)
        camera, prior = reported(observation.camera), prior_names(method.priors(observation))
        past = torch.stack(method._history) if method._history else None
        return Solution(*report, batch.layouts[0].image(images), camera, prior, past, self.ndim)

    def objective(
        self,
        image: Array,
        blurred: Array,
        kernel: Array | Operator,
        mask: Array | None = None,
        *,
        camera: Camera | None = None,
    ) -> Tensor:
        """What the method minimises, at this image: `(B,)`, and differentiable.

        Both images are divided by white, as the weights assume. Under the unknown boundary the
        image's edge is repeated into the margin, so the value is above that of `history`.
        """
        method, batch, blur, observation = self._posed(blurred, kernel, mask, camera)
        with full_precision(batch.images):
            observation = method.calibrated(observation, blur)
        problem = method._problem(observation, blur)
        x = as_batch(image, self.ndim)[0].to(batch.images) / method.scale_for(observation)
        if not isinstance(problem.blur, General):
            x = problem.blur.start(x)
        elif x.shape[2:] != problem.blur.input_shape:
            margins = [
                m - n for m, n in zip(problem.blur.like.shape[:1:-1], x.shape[:1:-1], strict=True)
            ]
            x = F.pad(x, [side for n in margins for side in (n // 2, n - n // 2)], "replicate")
        with full_precision(x):
            return method.energy(problem, x)

    def _posed(
        self, blurred: Array, kernel: Array | Operator, mask: Array | None, camera: Camera | None
    ) -> tuple[Self, Batch, Kernels | Operator, Observation]:
        batch, given = taken_with(blurred, kernel, mask, self.ndim)
        method, blur = self.unpacking(given, batch.images)
        return method, batch, blur, observe(batch.images, batch.mask, camera, self.needs_noise())

    def unpacking(self, blur: Tensor | Operator, images: Tensor) -> tuple[Self, Kernels | Operator]:
        """For one of our own blurs, its kernels and this method with its boundary.

        They can then be cut into chunks and tiles. A `General` operator is applied as it is.
        """
        if isinstance(blur, Blur):
            kernels: Kernels = as_kernels(blur.kernel, self.ndim, images)
        elif isinstance(blur, SpaceVariantBlur):
            kernels = KernelField.over(as_fields(blur.kernels, images), blur.frame.shape)
        else:
            return self, blur
        if blur.frame.shape != images.shape[2:]:
            raise ValueError(
                f"the blur is for images of size {blur.frame.shape}, not {tuple(images.shape[2:])}"
            )
        method = self.view()
        method.boundary = blur.frame.boundary
        return method, kernels

    def run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None = None
    ) -> Run:
        """The work on tensors, which the functions, the module and the command all come to."""
        images = observation.images
        if not isinstance(kernel, Operator) and self.needs_positive_kernel:
            kernel = changed(kernel, without_negative_taps)
        kernel, gain = self._at_unit_gain(kernel)

        def finished(image: Tensor) -> Tensor:
            image = image if gain is None else image / gain
            return image if self.target is None else smoothed(image, self.target)

        with full_precision(images):
            watch = callback and (lambda done, x: callback(done, finished(x)))
            observation = self.calibrated(observation, kernel)
            image, report = self._run(observation, kernel, watch)
            image, chance = self.judged(observation, image)
            return Run(finished(image), report, observation, chance)

    def _at_unit_gain(self, kernel: Kernels | Operator) -> tuple[Kernels | Operator, Tensor | None]:
        """The kernel as the method needs it, and what the image must then be divided by."""
        if isinstance(kernel, Operator) or not self.needs_unit_gain:
            return kernel, None
        gain = mass(as_channels(kernel))
        gain = gain if isinstance(kernel, Tensor) else gain.mean(1, keepdim=True)
        # Rounding must not change the pixels that are to stay.
        gain = gain.where((gain - 1).abs() > 1e-4, 1)
        return changed(kernel, lambda taps: taps / gain), gain

    def _run(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None
    ) -> tuple[Tensor, Report]:
        images = observation.images
        if callback or isinstance(kernel, Operator):
            return self._run_part(observation, kernel, callback)
        kinds = self.kinds(observation) if readable(images) and len(images) > 1 else None
        groups = [slice(None)] if kinds is None else rows_by_key(kinds.flatten().tolist(), images)
        return reordered([self._run_kind(observation, kernel, rows) for rows in groups], groups)

    def _rows(
        self, observation: Observation, kernel: Kernels, rows: Rows
    ) -> tuple[Self, Observation, Kernels]:
        if isinstance(rows, slice) and rows == slice(None):
            return self, observation, kernel
        view = self.for_images(rows, len(observation.images))
        return view, observation.rows(rows), kernel if len(kernel) == 1 else kernel[rows]

    def _run_kind(self, whole: Observation, kernels: Kernels, rows: Rows) -> tuple[Tensor, Report]:
        view, observation, kernel = self._rows(whole, kernels, rows)
        return joined(
            view.in_chunks(partial(view._run_rows, observation, kernel), observation.images)
        )

    def _run_rows(self, whole: Observation, kernels: Kernels, rows: slice) -> tuple[Tensor, Report]:
        view, observation, kernel = self._rows(whole, kernels, rows)
        return view._run_within_memory(observation, kernel)

    def _run_within_memory(
        self, observation: Observation, kernel: Kernels
    ) -> tuple[Tensor, Report]:
        """In one piece if that fits the budget, and in smaller tiles whenever memory runs out."""
        images = observation.images
        circular = self.boundary == "circular"
        # A tile that wraps round the frame would meet a jump in a field.
        if not readable(images) or (circular and isinstance(kernel, KernelField)):
            return self._run_part(observation, kernel)
        cut = partial(tiles, images.shape[2:], kernel.shape[-self.ndim :], circular=circular)
        budget = self.memory or default_budget(images.device)
        pixels = min(
            int(budget / (self.copies * images.element_size() * images.shape[1])),
            images[0, 0].numel(),
        )
        while True:
            try:
                return self._run_tiles(cut(pixels), observation, kernel)
            except (RuntimeError, MemoryError) as error:
                # A chunk of several images is split before any image is.
                if not out_of_memory(error) or len(images) > 1 or cut(pixels) == cut(0):
                    raise
            pixels //= 2

    def _run_tiles(
        self, parts: list[Tile], whole: Observation, kernel: Kernels
    ) -> tuple[Tensor, Report]:
        if len(parts) == 1:
            return self._run_part(whole, kernel)
        result, reports = torch.empty_like(whole.images), []
        for tile in parts:
            images = tile.read(whole.images)
            mask = None if whole.mask is None else tile.read(whole.mask)
            if self.boundary != "unknown":
                mask = tile.uncut(images, kernel.shape[-self.ndim :]) * (
                    1 if mask is None else mask
                )
            view = self.with_settings(lambda _, value, tile=tile: tile.read(value))  # type: ignore[misc]
            own = (
                kernel
                if isinstance(kernel, Tensor)
                else kernel.within(tile.corner, images.shape[2:])
            )
            restored, report = view._run_part(replace(whole, images=images, mask=mask), own)
            tile.write(result, restored)
            reports.append(report)
        return result, Report(
            *(torch.stack(column).amax(0) for column in zip(*reports, strict=True))
        )

    def _problem(self, observation: Observation, kernel: Kernels | Operator) -> Problem:
        images = observation.images
        blur = blur_of(kernel, images.shape[2:], self.boundary)
        loop = Loop(self.iterations, self.tolerance_for(images), None, self.checkpoint)
        parts = observation.normalised(self.scale_for(observation)).parts()
        return Problem(**parts, blur=blur, loop=loop)

    def _run_part(
        self, observation: Observation, kernel: Kernels | Operator, callback: Callback | None = None
    ) -> tuple[Tensor, Report]:
        scale, problem = self.scale_for(observation), self._problem(observation, kernel)

        def watch(done: int, x: Tensor) -> None:
            assert callback is not None
            if self._history is not None:
                self._history.append(self.energy(problem, x).detach())
            callback(done, problem.blur.visible(x) * scale)

        watched = (
            replace(problem, loop=replace(problem.loop, callback=watch)) if callback else problem
        )
        latent, report = self.restore(watched)
        image = problem.blur.visible(latent)
        exploded = ~(magnitude(image.detach()).flatten() < 1 / torch.finfo(torch.float32).eps)
        status = report.status.masked_fill(exploded, Status.DIVERGED)
        return image * scale, Report(status, report.iterations, report.residual)


def _widths(target: Any, ndim: int) -> tuple[float, ...]:
    widths = tuple(target) if isinstance(target, list | tuple) else (target,) * ndim
    if len(widths) != ndim or not all(isinstance(w, Real) and 0 <= float(w) < 1000 for w in widths):
        raise ValueError(f"target must be a σ in pixels, or {ndim} of them, not {target!r}")
    return tuple(map(float, widths))
