"""Expected patch log-likelihood."""

import math
from dataclasses import replace

from torch import Tensor

from ..camera.observation import Observation
from ..core.casting import cast_like
from ..core.settings import Setting, resolve
from ..operators.blur import Blur
from ..operators.general import General
from ..solvers.batch import total
from ..solvers.driver import Loop, Report, iterate
from ..terms.data import Squared
from ..terms.mixture import GaussianMixture
from .admm import admm, image_split
from .base import Deconvolution
from .denoising import denoise_patches, log_likelihood
from .problem import Problem


class EPLL(Deconvolution):
    """Zoran and Weiss's restoration (2011), under which every patch should be likely.

    It minimises ‖k ∗ u − f‖² / 2σ² − weight × Σᵢ log p(patchᵢ) / 64 by half-quadratic splitting:
    denoise all patches, then fit u to them and to the data, with a noise level that falls at each
    iteration. With a 1 × 1 kernel it is a denoiser.

    Args:
        noise: σ, in the image's units. Measured if not given.
        weight: The prior's weight.
        prior: A mixture of square patches in place of the shipped one.
    """

    default_iterations = 6
    noise: Setting | None
    weight: Setting

    def __init__(
        self,
        *,
        noise: Setting | None = None,
        weight: Setting = 1.0,
        prior: GaussianMixture | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.configure(noise=noise)
        self.configure(above=0, weight=weight)
        self.prior = GaussianMixture.of_patches() if prior is None else prior
        size = self.prior.variances.shape[1] if isinstance(self.prior, GaussianMixture) else 0
        if self.ndim != 2 or size < 4 or math.isqrt(size) ** 2 != size:
            raise ValueError("epll restores images, not volumes, with a mixture of square patches")

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        return self.at_noise(problem, self._variance(problem))

    def _variance(self, problem: Problem) -> Tensor:
        # Measuring misses the kernel's error, and noise that a camera has smoothed.
        return problem.noise(self.noise).square() + (0.004**2 if self.noise is None else 0.0)

    def energy(self, problem: Problem, image: Tensor) -> Tensor:
        likelihood = log_likelihood(image, cast_like(self.prior, image))
        misfit = problem.misfit(image, Squared()) / (self._variance(problem).flatten() + 1e-4**2)
        return misfit - resolve(self.weight, image).flatten() * likelihood

    def denoised(self, observation: Observation, noise: Tensor) -> Tensor:
        """The images, whose white is at one, without noise of this deviation."""
        images = observation.images
        point = Blur(images.new_ones(1, 1, 1, 1), images.shape[2:], "circular")
        noisy = Problem(**observation.parts(), blur=point, loop=Loop(self.iterations))
        return self.at_noise(noisy, noise.square())[0]

    def at_noise(self, problem: Problem, variance: Tensor) -> tuple[Tensor, Report]:
        blur, variance = problem.blur, variance + 1e-4**2
        density = blur.density if isinstance(blur, General) else 1.0
        variance = variance / density
        # The share of white noise that the blur lets through: one for a point.
        focus = total(blur.kernel.square()) / blur.kernel.shape[1]
        # As the authors' schedules: from σ² to σ² / 32 without blur, and from 0.02 with much.
        first = variance / (focus.square() + 50 * variance * (1 - focus).relu())
        last = variance / (32 * focus)

        fitting = replace(problem, loop=Loop(12))
        prior = cast_like(self.prior, variance)

        def step(state: tuple[Tensor], index: int) -> tuple[Tensor]:
            (image,) = state
            level = first * (last / first) ** ((index / max(self.iterations - 1, 1)) ** 0.75)
            patches = denoise_patches(image, level.sqrt(), prior, index)
            weight = resolve(self.weight, level, index) * variance * density / level
            anchor = (
                patches if isinstance(blur, General) or blur.unknown else blur.frame.fill(patches)
            )
            nearness = image_split(lambda _: weight, lambda value, *_: (value + anchor) / 2)
            return admm(
                fitting,
                Squared(),
                [nearness],
                start=image,
                coupling=weight.clamp(0.05, 1),
                relaxation=1.5,
            )[:1]

        (image,), report = iterate(step, (blur.start(problem.observed),), problem.loop)
        return image, report
