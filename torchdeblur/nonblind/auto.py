"""The default restoration."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..camera.saturation import highlights, is_clipped, is_dark
from ..core.kernels import resized_window
from ..core.pixels import dilated
from ..core.settings import Setting, resolve, varies
from ..solvers.batch import readable, total
from ..solvers.driver import Report
from ..terms.data import Huber, Squared
from ..terms.penalties import EasedVariation, TotalVariation
from .admm import admm, gradient_split, image_split
from .base import Deconvolution
from .problem import Problem, default_weight


@dataclass(frozen=True)
class Tuning:
    """Every number that was tuned for the default restoration. Levels are shares of white."""

    threshold: float = 0.1
    """The length by which a step shrinks gradients. It sets only the speed."""
    gamma: float = 2.2
    """The power that undoes the display curve."""
    night_gamma: float = 1.6
    """The same for lights in the dark. More would magnify a kernel's errors in the shadows."""
    night_weight: float = 2.0
    """TV's weight at night, as a multiple of the usual: smoother shadows, less texture."""
    huber: float = 10.0
    """Huber's limit near highlights, in TV's weights. Less rings less, and sharpens less."""
    night_huber: float = 2.2
    """The same at night, where it holds everywhere."""
    least_huber: float = 1e-4
    """Added to the limit, so that the data keep some say at a weight of zero."""
    positivity: float = 0.003
    """ADMM's coupling of the constraint u ≥ 0. More enforces it sooner, and slows the rest."""


TUNING = Tuning()


class Auto(Deconvolution):
    """`TV` with its weight from the noise, made safe for photographs.

    In a picture with clipped highlights, those only bound the image from below, the error near them
    is robust, and the image stays positive, so lights do not ring. Under a point kernel an image
    comes back as it is.

    Args:
        weight: The regulariser's weight. By default it follows the noise.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
        srgb: Undo the display curve first, since a camera blurs light and not its encoding. By
            default half of it is undone for colour pictures of lights in the dark, where it matters
            most. The whole curve would magnify a kernel's errors in the shadows.
    """

    default_iterations = 30
    weight: Setting | None
    noise: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        noise: Setting | None = None,
        srgb: bool | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(weight=weight, noise=noise)
        self.srgb = srgb

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur, observed = problem.convolution, problem.observed
        weight = (
            default_weight(problem, Squared(), self.noise) if self.weight is None else self.weight
        )
        lit, threshold = (
            is_clipped(problem.measured.sample),
            observed.new_full((), TUNING.threshold),
        )
        if self.srgb or not readable(lit) or lit.any():
            image, report = self._with_highlights(problem, weight, lit, threshold)
        else:
            split = gradient_split(
                problem, TotalVariation(), lambda n: resolve(weight, lit, n), lambda _: threshold
            )
            image, report = admm(problem, Squared(), [split], varying=varies(weight))
        centre = resized_window(blur.kernel, [1] * self.ndim)
        unblurred = (total(blur.kernel.abs()) == total(centre)) & (total((centre - 1).abs()) == 0)
        return torch.where(unblurred, blur.start(observed), image), report

    def _with_highlights(
        self, problem: Problem, weight: Setting, lit: Tensor, threshold: Tensor
    ) -> tuple[Tensor, Report]:
        """For images that are not `lit`, every addition vanishes and leaves plain TV."""
        blur, observed = problem.convolution, problem.observed
        dark = is_dark(problem.measured.sample)
        night = lit * dark * (observed.shape[1] == 3 and self.srgb is not False)
        exponent = (
            torch.full_like(lit, TUNING.gamma)
            if self.srgb
            else 1 + (TUNING.night_gamma - 1) * night
        )
        linear = replace(
            problem,
            images=_raised(observed, exponent),
            loop=problem.watching(lambda x: _raised(x, 1 / exponent)),
        )

        def strength(index: int) -> Tensor:
            return resolve(weight, lit, index) * (1 + (TUNING.night_weight - 1) * night)

        clipped = highlights(observed, lit)
        near = dilated(clipped.amax(1, keepdim=True), [n | 1 for n in blur.kernel.shape[2:]])
        huber = TUNING.huber + (TUNING.night_huber - TUNING.huber) * night
        limit = torch.where(near + night > 0, strength(-1) * huber + TUNING.least_huber, 1e6)
        data = Huber(blur.frame.embed(limit), blur.frame.embed(limit * (1 - dilated(clipped, 3))))
        splits = [
            gradient_split(linear, EasedVariation(lit[..., None]), strength, lambda _: threshold),
            image_split(
                lambda _: TUNING.positivity * torch.maximum(lit, exponent.sub(1).sign()),
                lambda x, _: x.relu(),
            ),
        ]
        image, report = admm(linear, data, splits, varying=varies(weight))
        return _raised(image, 1 / exponent), report


def _raised(x: Tensor, exponent: Tensor) -> Tensor:
    """An odd power, whose slope stays finite at zero."""
    return x * (x.abs() + 1e-5) ** (exponent - 1)
