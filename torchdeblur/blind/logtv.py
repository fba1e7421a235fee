"""The energy that Perrone and Favaro's two algorithms share."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.settings import Setting, resolve
from ..operators.blur import Blur
from ..operators.differences import Gradient, four_stencils, squared_length
from ..solvers.batch import mean, peak, ratio, total
from .base import CoarseToFine, Fit, KernelSize, Scene
from .kernel_step import KernelFit, project
from .pyramid import Level


class Alternation(NamedTuple):
    kernel: Tensor
    image: Tensor


class LogTV(CoarseToFine):
    """½ ‖k ∗ u − f‖² + weight × (p / 2) Σ log(|∇u|² + ε²), over kernels k ≥ 0 that sum to one.

    This is eq. 12 of Perrone and Favaro (2015) with weight = 1 / 2λ. The weight grows
    `growth`-fold with each coarser level, and the kernel step is Chan and Wong's. That step fits
    gradients here, which has the same solution without noise and is far better conditioned.

    Args:
        weight: The prior's weight at the finest scale. By default it follows the noise.
        p: The prior's exponent.
        epsilon: The prior's floor. It is raised where it breaks the bound of eq. 38.
    """

    default_iterations = 10
    default_weight = 1e-4
    default_epsilon = 2e-3
    stages = 6
    growth = 2.1
    threshold = 0.02
    weight: Setting | None
    p: Setting
    epsilon: Setting

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        p: Setting = 1.0,
        epsilon: Setting | None = default_epsilon,
        kernel_size: KernelSize | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(kernel_size, iterations, tolerance, data_range, differentiated)
        self.configure(
            above=0,
            weight=weight,
            p=p,
            epsilon=self.default_epsilon if epsilon is None else epsilon,
        )

    def settings_at(self, level: Level, scene: Scene) -> tuple[Tensor, Tensor]:
        """The weight and ε at this level, each `(B, 1, 1, 1)`."""
        image = level.image
        if self.weight is None:
            noise = scene.noise()
            weight = self.default_weight * self.growth**level.depth + noise.square()
        else:
            weight = resolve(self.weight, image) * self.growth**level.depth
        least = smallest_epsilon(image, weight * resolve(self.p, image))
        return weight.expand_as(least), torch.maximum(resolve(self.epsilon, image), least)

    def falling(self, epsilon: Tensor) -> list[Tensor]:
        """From 0.1 down to ε in `stages`, for each image step.

        At a small ε the prior pins every edge where it is, which the authors escape only by
        thousands of small steps.
        """
        widest = epsilon.clamp_min(0.1)
        return [widest * (epsilon / widest) ** (n / (self.stages - 1)) for n in range(self.stages)]

    def image_step(
        self, level: Level, blur: Blur, image: Tensor, weight: Tensor, epsilon: Tensor
    ) -> Tensor:
        raise NotImplementedError

    def refine(self, level: Level, kernel: Tensor, scene: Scene) -> Fit:
        weight, epsilon = self.settings_at(level, scene)

        def step(state: Alternation, _: int) -> Alternation:
            image = self.image_step(level, level.blur(state.kernel), state.image, weight, epsilon)
            return Alternation(self.kernel_step(level, image, state.kernel), image)

        start = Alternation(kernel, level.observed)
        (kernel, image), report = self.alternate(step, start, scene.loop)
        return Fit(kernel, report, self.energy(level, kernel, image, weight, epsilon))

    def kernel_step(self, level: Level, image: Tensor, kernel: Tensor) -> Tensor:
        sharp = level.gradient(image)[:, 0] * level.gradient_trust
        fit = KernelFit.between(sharp, level.observed_gradient, level.gradient_trust, kernel)
        kernel = fit.solve(kernel, 20)
        return project(kernel, self.threshold * peak(kernel))

    def energy(
        self, level: Level, kernel: Tensor, image: Tensor, weight: Tensor, epsilon: Tensor
    ) -> Tensor:
        """The energy for each pixel observed, with the mean over the four stencils (eq. 9)."""
        error = total(level.mask * (level.blur(kernel)(image) - level.image).square()) / 2
        logs = (
            (four_stencils(level.gradient(image)) + epsilon[..., None].square()).log().mean((1, 2))
        )
        prior = weight * resolve(self.p, image) / 2 * total(logs[:, None])
        return (error + prior).flatten() / level.image[0].numel()


def smallest_epsilon(image: Tensor, strength: Tensor) -> Tensor:
    """Eq. 38: the ε below which a constant image may win, for a `strength` of weight × p."""
    roughness = mean(squared_length(Gradient()(image))[:, 0])
    exponent = (mean((image - mean(image)).square()) / strength).clamp_max(60)
    return (ratio(roughness, exponent.expm1()) + 1e-20).sqrt()
