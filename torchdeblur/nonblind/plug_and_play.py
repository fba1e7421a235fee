"""Deconvolution with a denoiser in place of a penalty."""

from collections.abc import Callable

from torch import Tensor

from ..core.settings import Setting, resolve, varies
from ..solvers.driver import Report
from ..terms.data import DataTerm, Squared
from .admm import admm, image_split
from .base import Deconvolution
from .problem import Problem


class PlugAndPlay(Deconvolution):
    """The ADMM of `TV`, with a denoiser where the penalty's prox would be.

    Args:
        denoiser: A network or function from a batch in [0, 1] to one of the same shape. It sees
            the image with its margin, in full precision.
        weight: How strongly each step pulls the image towards the denoised one.
        data: A data term in place of the squared error.
    """

    default_iterations = 10
    # Batch normalisation must see the whole batch.
    chunk_pixels = 2**62
    weight: Setting

    def __init__(
        self,
        denoiser: Callable[[Tensor], Tensor],
        *,
        weight: Setting = 0.02,
        data: DataTerm | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(above=0, weight=weight)
        self.denoiser = denoiser
        self.data = Squared() if data is None else data

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        split = image_split(
            coupling=lambda index: resolve(self.weight, problem.observed, index),
            prox=lambda image, *_: self.denoiser(image),
        )
        return admm(problem, self.data, [split], relaxation=1.0, varying=varies(self.weight))
