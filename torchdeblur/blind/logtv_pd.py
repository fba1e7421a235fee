"""Perrone and Favaro's logarithmic prior, by the primal-dual method."""

import torch
from torch import Tensor

from ..core.settings import Setting, resolve
from ..operators.blur import Blur
from ..operators.differences import squared_length
from ..terms.penalties import logarithmic_shrinkage
from .base import KernelSize
from .logtv import LogTV
from .pyramid import Level


class LogTVPD(LogTV):
    """Minimises the energy of `LogTV` by Table 1 of Perrone and Favaro.

    The prior's dual step solves the cubic of eq. 25 in closed form, with 1 / σ where the paper
    prints σ. The paper takes one primal-dual step for each kernel step, thousands of times. Here
    each alternation takes `stages` of them while ε falls to its value, with σ as small, and so the
    primal step as long, as leaves the cubic a single root.
    """

    default_iterations = 12
    default_weight = 5e-5
    default_epsilon = 5e-3
    stages = 50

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
        super().__init__(
            weight=weight,
            p=p,
            epsilon=epsilon,
            kernel_size=kernel_size,
            iterations=iterations,
            tolerance=tolerance,
            data_range=data_range,
            differentiated=differentiated,
        )

    def image_step(
        self, level: Level, blur: Blur, image: Tensor, weight: Tensor, epsilon: Tensor
    ) -> Tensor:
        gradient, strength, ahead = level.gradient, weight * resolve(self.p, weight), image
        data_dual, edge_dual = torch.zeros_like(image), torch.zeros_like(gradient(image))
        for floor in self.falling(epsilon):
            floor = floor.square()[..., None]
            sigma = strength[..., None] / (6 * floor)
            # The data's dual would ring for long at so small a step.
            data_sigma = sigma[:, 0].clamp_min(0.15)
            data_dual = torch.addcmul(data_dual, data_sigma, blur.convolve(ahead) - level.observed)
            data_dual = data_dual * (level.trust / (level.trust + data_sigma))
            edges = torch.addcmul(gradient(ahead), edge_dual, 1 / sigma)
            edge_dual = edges * (
                sigma * (1 - logarithmic_shrinkage(squared_length(edges), 6 * floor, floor))
            )
            # The longest stable τ, as ‖k‖² ≤ 1 and ‖∇‖² ≤ 8.
            move = (blur.correlate(data_dual) + gradient.adjoint(edge_dual)) / (
                data_sigma + 8 * sigma[:, 0]
            )
            image, ahead = image - move, image - 2 * move
        return image
