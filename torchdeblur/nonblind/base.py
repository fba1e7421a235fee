"""What all non-blind methods share: checks, units, tiles and the result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.images import Array, as_batch, trusted
from ..core.kernels import as_kernels, without_negative_taps
from ..core.memory import default_budget, out_of_memory
from ..core.method import Method, MethodOptions, Outcome, full_precision, joined
from ..core.names import one_of
from ..core.pixels import fill_holes
from ..operators.base import Operator
from ..operators.blur import Blur
from ..operators.frame import BOUNDARIES
from ..solvers.batch import magnitude, readable
from ..solvers.driver import Callback, Loop, Report, Status
from .problem import Problem, Survey
from .tiles import Tile, tiles


class Options(MethodOptions, total=False):
    boundary: str
    ndim: int
    checkpoint: bool
    memory: float | None


@dataclass(frozen=True)
class Solution(Outcome):
    """A restored image, with how the work on each image of the batch ended."""

    image: Any


class Deconvolution(Method):
    """Base of the methods that restore an image from a known kernel. Subclasses define `restore`.

    Args:
        boundary: `"unknown"`, `"circular"`, `"reflect"`, `"replicate"` or `"zeros"`.
        ndim: 3 for volumes.
        checkpoint: Trade time for memory when gradients pass through unrolled iterations.
        memory: The working memory for one image, in bytes. Larger ones are restored in tiles.
        options: `iterations`, `tolerance` and `data_range`, as `Method` has them.
    """

    needs_positive_kernel = False
    copies = 40
    """About how many arrays of the image's size the method holds at once."""

    def __init__(
        self,
        *,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if ndim not in (2, 3):
            raise ValueError(f"ndim must be 2, or 3 for volumes, not {ndim!r}")
        self.boundary = one_of("boundary", boundary, BOUNDARIES)
        if memory is not None and not 0 < memory < math.inf:
            raise ValueError(f"memory must be a positive number of bytes, not {memory}")
        self.ndim, self.checkpoint, self.memory = ndim, checkpoint, memory

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        """The sharp image, of the size that `problem.blur` takes."""
        raise NotImplementedError

    def forward(self, blurred: Array, kernel: Array | Operator, mask: Array | None = None) -> Any:
        """The restored image. Warns if the method diverged."""
        solution = self.solve(blurred, kernel, mask)
        self.warn_of_divergence(solution.status)
        return solution.image

    def solve(
        self,
        blurred: Array,
        kernel: Array | Operator,
        mask: Array | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """The restored image, with each image's status, iteration count and residual.

        Args:
            blurred: The image or batch.
            kernel: The kernel, used as given, or an operator in its place.
            mask: The pixels to trust: booleans, or weights from 0 to 1.
            callback: Called after each step with the number of steps and the image so far.
        """
        images, layout = as_batch(blurred, self.ndim)
        images, weights = trusted(images, mask, self.ndim)
        if not isinstance(kernel, Operator):
            kernel = as_kernels(kernel, self.ndim, images)
            kernel = without_negative_taps(kernel) if self.needs_positive_kernel else kernel
        watch = callback and (lambda done, image: callback(done, layout.image(image)))

        def work(rows: slice) -> tuple[Tensor, Report]:
            own = kernel if isinstance(kernel, Operator) or len(kernel) == 1 else kernel[rows]
            view = self.for_images(rows, len(images))
            survey = Survey(
                images[rows],
                None if weights is None else weights[rows],
                view.white_level(images[rows]),
            )
            if watch or isinstance(own, Operator):
                return view._solve_part(survey.images, own, survey.mask, survey, watch)
            return view._solve_in_tiles(survey, own)

        with full_precision(images):
            whole = watch or isinstance(kernel, Operator)
            image, report = work(slice(None)) if whole else joined(self.in_chunks(work, images))
        return Solution(*report, image=layout.image(image))

    def _solve_in_tiles(self, survey: Survey, kernel: Tensor) -> tuple[Tensor, Report]:
        """In one piece if that fits the budget, and in smaller tiles whenever memory runs out."""
        images = survey.images
        if not readable(images):
            return self._solve_part(images, kernel, survey.mask, survey)
        cut = partial(
            tiles, images.shape[2:], kernel.shape[2:], circular=self.boundary == "circular"
        )
        budget = self.memory or default_budget(images.device)
        pixels = min(
            int(budget / (self.copies * images.element_size() * images.shape[1])),
            images[0, 0].numel(),
        )
        while True:
            try:
                return self._solve_tiles(cut(pixels), survey, kernel)
            except (RuntimeError, MemoryError) as error:
                # A chunk of several images is split before any image is.
                if not out_of_memory(error) or len(images) > 1 or cut(pixels) == cut(0):
                    raise
            pixels //= 2

    def _solve_tiles(
        self, parts: list[Tile], survey: Survey, kernel: Tensor
    ) -> tuple[Tensor, Report]:
        if len(parts) == 1:
            return self._solve_part(survey.images, kernel, survey.mask, survey)
        result, reports = torch.empty_like(survey.images), []
        for tile in parts:
            images = tile.read(survey.images)
            mask = None if survey.mask is None else tile.read(survey.mask)
            if self.boundary != "unknown":
                mask = tile.uncut(images, kernel.shape[2:]) * (1 if mask is None else mask)
            view = self.with_settings(lambda _, value, tile=tile: tile.read(value))  # type: ignore[misc]
            restored, report = view._solve_part(images, kernel, mask, survey)
            tile.write(result, restored)
            reports.append(report)
        return result, Report(
            *(torch.stack(column).amax(0) for column in zip(*reports, strict=True))
        )

    def _solve_part(
        self,
        images: Tensor,
        kernel: Tensor | Operator,
        mask: Tensor | None,
        survey: Survey,
        callback: Callback | None = None,
    ) -> tuple[Tensor, Report]:
        if isinstance(kernel, Operator):
            blur = kernel
        else:
            blur = Blur(kernel, images.shape[2:], self.boundary, whole_grid=True)
        scale = survey.scale
        observed = images / scale if mask is None else fill_holes(images / scale, mask)
        watch = callback and (lambda done, x: callback(done, blur.visible(x) * scale))
        loop = Loop(self.iterations, self.tolerance_for(images), watch, self.checkpoint)
        latent, report = self.restore(Problem(observed, blur, mask, survey, loop))
        image = blur.visible(latent)
        exploded = ~(magnitude(image.detach()).flatten() < 1 / torch.finfo(torch.float32).eps)
        status = report.status.masked_fill(exploded, Status.DIVERGED)
        return image * scale, Report(status, report.iterations, report.residual)
