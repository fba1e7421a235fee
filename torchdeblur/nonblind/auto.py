"""The default restoration."""

from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from ..camera.saturation import highlights, is_clipped, is_dark
from ..core.kernels import resized_window
from ..core.pixels import dilated
from ..core.settings import Setting, resolve, varies
from ..solvers.batch import readable, total
from ..solvers.driver import Report
from ..terms.data import Squared
from ..terms.penalties import TotalVariation
from .admm import admm, gradient_split, image_split
from .base import Deconvolution, Options
from .problem import Problem, default_weight


class Clipped(Squared):
    """The squared error, except that any brighter prediction is right where the sensor `clipped`.

    No pixel pulls harder than `limit`, which makes it Huber's loss.
    """

    def __init__(self, clipped: Tensor, limit: Tensor) -> None:
        super().__init__()
        self.highest = limit / self.coupling
        self.lowest = (clipped - 1) * self.highest

    def prox(self, value: Tensor, observed: Tensor, step: Tensor) -> Tensor:
        pull = (observed - value) * (step / (1 + step))
        return value + torch.maximum(torch.minimum(pull, self.highest), self.lowest)


class EasedVariation(TotalVariation):
    """Total variation that eases off for steps beyond white in the images that are `lit`.

    A lamp can then gather its light.
    """

    def __init__(self, lit: Tensor) -> None:
        super().__init__()
        self.lit = lit[..., None]

    def shrinkage(self, squared: Tensor, step: Tensor) -> Tensor:
        return super().shrinkage(squared, step * (self.lit * squared + 1).rsqrt())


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
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self.configure(weight=weight, noise=noise)
        self.srgb = srgb

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        blur, observed = problem.convolution, problem.observed
        weight = (
            default_weight(problem, Squared(), self.noise) if self.weight is None else self.weight
        )
        lit, threshold = is_clipped(problem.survey.sample), observed.new_full((), 0.1)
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
        dark = is_dark(problem.survey.sample)
        night = lit * dark * (observed.shape[1] == 3 and self.srgb is not False)
        exponent = torch.full_like(lit, 2.2) if self.srgb else 1 + 0.6 * night
        linear = replace(
            problem,
            observed=_raised(observed, exponent),
            loop=problem.watching(lambda x: _raised(x, 1 / exponent)),
        )

        def strength(index: int) -> Tensor:
            return resolve(weight, lit, index) * (1 + night)

        clipped = highlights(observed, lit)
        near = dilated(clipped.amax(1, keepdim=True), [n | 1 for n in blur.kernel.shape[2:]])
        limit = torch.where(near + night > 0, strength(-1) * (10 - 7.8 * night) + 1e-4, 1e6)
        data = Clipped(blur.frame.embed(dilated(clipped, 3)), blur.frame.embed(limit))
        splits = [
            gradient_split(linear, EasedVariation(lit), strength, lambda _: threshold),
            image_split(
                lambda _: 0.003 * torch.maximum(lit, exponent.sub(1).sign()), lambda x, _: x.relu()
            ),
        ]
        image, report = admm(linear, data, splits, varying=varies(weight))
        return _raised(image, 1 / exponent), report


def _raised(x: Tensor, exponent: Tensor) -> Tensor:
    """An odd power, whose slope stays finite at zero."""
    return x * (x.abs() + 1e-5) ** (exponent - 1)
