"""What blind and non-blind methods have in common."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..solvers.batch import along_batch, epsilon, magnitude, readable
from ..solvers.driver import Report, Status
from .cache import piece
from .memory import out_of_memory
from .options import listing_options, with_shared_options
from .progress import advance
from .results import Result
from .settings import Configurable, Setting, count, resolve

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome(Result):
    """How the work on each image ended.

    Attributes:
        status: Its `Status`.
        iterations: The steps that it took.
        residual: Its last residual.
    """

    status: Tensor
    iterations: Tensor
    residual: Tensor


class Method(Configurable):
    """An iterative method on batches of images.

    Args:
        iterations: The most steps to take.
        tolerance: An image stops when its relative residual falls to this. Zero fixes the count,
            which is the default but for methods that solve to the precision of their numbers.
        data_range: The value of white. Weights are stated for the image divided by it. By default
            it is each image's largest magnitude, which makes the result independent of the units.
    """

    default_iterations = 1
    converges = False
    """Whether the method by default runs to a tolerance that follows the precision."""
    chunked = True
    """Whether a CPU may work on a few images of a batch at a time, which stay in its cache."""
    stored_gamma: float | None = None
    """The curve that a module was pickled with."""
    data_range: Setting | None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = listing_options(cls.__init__)  # type: ignore[method-assign]
        if cls.__doc__:
            cls.__doc__ = with_shared_options(cls)

    def __init__(
        self, iterations: int | None, tolerance: float | None, data_range: Setting | None
    ) -> None:
        super().__init__()
        if tolerance is not None and not (isinstance(tolerance, Real) and tolerance >= 0):
            raise ValueError(f"tolerance must be a number of at least 0, not {tolerance!r}")
        self.iterations = count(
            "iterations", self.default_iterations if iterations is None else iterations
        )
        self.tolerance = tolerance
        self.configure(above=0, data_range=data_range)

    def tolerance_for(self, images: Tensor) -> float:
        if self.tolerance is not None:
            return self.tolerance
        return epsilon(images) ** 0.7 if self.converges else 0.0

    def white_level(self, measured: Tensor) -> Tensor:
        """The value of white for each image, given the one that was `measured`."""
        if self.data_range is None:
            return measured
        return along_batch(resolve(self.data_range, measured), measured)

    def in_chunks(self, work: Callable[[slice], T], images: Tensor) -> list[T]:
        """`work` on runs of the batch, which get shorter if memory runs out."""
        if not readable(images):
            return [work(slice(None))]
        size = piece(images, len(images), images[0].numel()) if self.chunked else len(images)
        results, first = [], 0
        while first < len(images):
            size = min(size, len(images) - first)
            rows = slice(None) if size == len(images) else slice(first, first + size)
            try:
                results.append(work(rows))
                advance(images[rows])
                first += size
            except (RuntimeError, MemoryError) as error:
                if size == 1 or not out_of_memory(error):
                    raise
                size //= 2
        return results

    def warn_of_divergence(self, status: Tensor) -> None:
        if readable(status) and (diverged := status == Status.DIVERGED).any():
            failed = diverged.nonzero().flatten().tolist()
            warnings.warn(
                f"{type(self).__name__} diverged on image {', '.join(map(str, failed))}: "
                "try stronger regularisation, fewer iterations or float64",
                RuntimeWarning,
                stacklevel=2,
            )


def nominal_white(images: Tensor) -> Tensor:
    """The customary value of white that holds each image, with room for noise."""
    level = magnitude(images.detach()) / 1.5
    white = 10 ** (3 * (level.log10() / 3).ceil())
    for integer in 65535, 255:
        white = torch.where((level <= integer) & (white > integer), integer, white)
    return torch.where(level > torch.finfo(level.dtype).tiny, white, 1)


def full_precision(images: Tensor) -> Any:
    """A context without autocast, which would lower the precision of the solvers."""
    return torch.autocast("cpu" if images.is_meta else images.device.type, enabled=False)


def joined(parts: Iterable[tuple[Tensor, Report]]) -> tuple[Tensor, Report]:
    """The results for the chunks of a batch, as one."""
    results, reports = zip(*parts, strict=True)
    return results[0] if len(results) == 1 else torch.cat(results), Report(
        *map(torch.cat, zip(*reports, strict=True))
    )
