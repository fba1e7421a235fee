"""What a method gives back: the image, how the work ended, and the prior that it took."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..camera.model import Camera
from ..camera.observation import Observation
from ..core.images import Array
from ..core.method import Outcome
from ..solvers.batch import readable
from ..solvers.driver import Report

PRIORS = "none", "learned", "tv", "adaptive-rl", "learned"
"""The last is the network for a moving subject."""


def prior_names(priors: Tensor | None) -> list[str] | None:
    if priors is None or not readable(priors):
        return None
    return [PRIORS[n] for n in priors.flatten().tolist()]


class Run(NamedTuple):
    """The sharp `images`, the calibrated `observation`, and any `chances` that they gained."""

    images: Tensor
    report: Report
    observation: Observation
    chances: Tensor | None


@dataclass(frozen=True)
class Solution(Outcome):
    """A restored image, with how the work on each image of the batch ended.

    Attributes:
        status: Each image's `Status`.
        iterations: The steps that it took.
        residual: Its last residual.
        image: The result, in the input's form.
        camera: What was stated or measured of each image's camera, such as its curve.
        prior: For `auto`, the name of the prior that each image got.
        history: If it was asked for, each image's objective after each step, `(steps, B)`.
        ndim: 3 if the images are volumes.
    """

    image: Any
    camera: Camera = Camera()  # noqa: RUF009
    prior: list[str] | None = None
    history: Tensor | None = None
    ndim: int = 2

    def plot(self, blurred: Array | None = None) -> Any:
        """A matplotlib figure of each image, beside its `blurred` one and its history."""
        from ..plots import figure_of

        return figure_of(self, blurred, self.ndim)

    def _first(self) -> Any:
        return self.image

    def _is_batch(self) -> bool:
        return isinstance(self.image, Tensor) and self.image.ndim == self.ndim + 2

    def _part(self, name: str, value: Any, index: Any) -> Any:
        if name == "image" or not isinstance(value, Tensor | list):
            return super()._part(name, value, index)
        # One image's report still has a row.
        rows = [index] if isinstance(index, int) else index
        return self.history[:, rows] if value is self.history else super()._part(name, value, rows)  # type: ignore[index]
