"""What all non-blind methods share: checks, units, chunks of the batch and the result."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..arguments.images import Array, as_batch, trusted
from ..arguments.kernels import as_kernels, without_negative_taps
from ..arguments.method import Method, MethodOptions, Outcome, full_precision, joined
from ..arguments.names import one_of
from ..arguments.settings import Setting, resolve
from ..operators.base import Operator
from ..operators.blur import Blur
from ..operators.frame import BOUNDARIES
from ..operators.noise import measure_noise
from ..operators.resampling import fill_holes
from ..solvers.batch import peak
from ..solvers.driver import Callback, Loop, Report, Status
from ..terms.data import DataTerm


class Options(MethodOptions, total=False):
    boundary: str
    ndim: int
    checkpoint: bool


@dataclass(frozen=True)
class Solution(Outcome):
    """A restored image, with how the work on each image of the batch ended."""

    image: Any


@dataclass(frozen=True)
class Problem:
    """A batch `(B, C, ...)` to restore, divided by `scale` so that it lies in [0, 1]."""

    observed: Tensor
    blur: Operator
    mask: Tensor | None
    scale: Tensor
    loop: Loop

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask

    def level(self, setting: Setting) -> Tensor:
        """A setting given in the image's units, in those of `observed`."""
        return resolve(setting, self.observed) / self.scale

    def noise(self, given: Setting | None) -> Tensor:
        return measure_noise(self.observed, self.mask) if given is None else self.level(given)

    def watching(self, view: Any) -> Loop:
        """The loop for an iterate that is not the image, but that `view` turns into it."""
        callback = self.loop.callback
        if callback is None:
            return self.loop
        return replace(self.loop, callback=lambda done, x: callback(done, view(x)))

    @property
    def convolution(self) -> Blur:
        """The blur, for methods that work in the Fourier domain."""
        if not isinstance(self.blur, Blur):
            raise TypeError(
                f"this method needs a kernel, not a {type(self.blur).__name__}: "
                "rl, rrrl and variational take any operator"
            )
        return self.blur


def default_weight(problem: Problem, data: DataTerm, noise: Setting | None) -> Tensor:
    """The weight of a penalty like TV that balances the data term at this noise."""
    return data.weight_for(problem.noise(noise), problem.observed.shape[1])


class Deconvolution(Method):
    """Base of the methods that restore an image from a known kernel. Subclasses define `restore`.

    Args:
        boundary: `"unknown"`, `"circular"`, `"reflect"`, `"replicate"` or `"zeros"`.
        ndim: 3 for volumes.
        checkpoint: Trade time for memory when gradients pass through unrolled iterations.
        options: `iterations`, `tolerance` and `data_range`, as `Method` has them.
    """

    needs_positive_kernel = False

    def __init__(
        self, *, boundary: str = "unknown", ndim: int = 2, checkpoint: bool = False, **options: Any
    ) -> None:
        super().__init__(**options)
        if ndim not in (2, 3):
            raise ValueError(f"ndim must be 2, or 3 for volumes, not {ndim!r}")
        self.boundary = one_of("boundary", boundary, BOUNDARIES)
        self.ndim, self.checkpoint = ndim, checkpoint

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
        with full_precision(images):
            if watch or isinstance(kernel, Operator) or len(parts := self.chunks(images)) == 1:
                image, report = self._solve_chunk(images, kernel, weights, watch)
            else:
                image, report = joined(
                    self.for_images(rows, len(images))._solve_chunk(
                        images[rows],
                        kernel[rows] if len(kernel) > 1 else kernel,
                        None if weights is None else weights[rows],
                    )
                    for rows in parts
                )
        return Solution(*report, image=layout.image(image))

    def _solve_chunk(
        self,
        images: Tensor,
        kernel: Tensor | Operator,
        mask: Tensor | None,
        callback: Callback | None = None,
    ) -> tuple[Tensor, Report]:
        if isinstance(kernel, Operator):
            blur = kernel
        else:
            blur = Blur(kernel, images.shape[2:], self.boundary, whole_grid=True)
        scale = self.white_level(images)
        observed = images / scale if mask is None else fill_holes(images / scale, mask)
        watch = callback and (lambda done, x: callback(done, blur.visible(x) * scale))
        loop = Loop(self.iterations, self.tolerance_for(images), watch, self.checkpoint)
        latent, report = self.restore(Problem(observed, blur, mask, scale, loop))
        image = blur.visible(latent)
        exploded = ~(peak(image.detach().abs()).flatten() < 1 / torch.finfo(torch.float32).eps)
        status = report.status.masked_fill(exploded, Status.DIVERGED)
        return image * scale, Report(status, report.iterations, report.residual)
