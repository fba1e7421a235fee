"""Kernel estimation from the convolution spectrum of the blurred image."""

import math
from functools import partial

import torch
from torch import Tensor

from ..core.names import one_of
from ..core.pixels import resize
from ..core.settings import Setting, count, resolve
from ..nonblind.problem import Problem
from ..nonblind.richardson_lucy import RRRL
from ..nonblind.tv import TV
from ..operators.fourier import around_origin, fft, filtered, ifft, power, transfer_function
from ..operators.spectrum import regularised_cholesky, spectral_regulariser, toeplitz
from ..solvers.batch import along_batch, total
from ..solvers.cg import conjugate_gradients
from ..solvers.driver import Loop
from ..terms.data import Absolute
from .base import CoarseToFine, Fit, KernelSize, Scene
from .kernel_step import project
from .pyramid import Level

LARGEST_KERNEL = 45
"""The Gram matrix has (1.5 × size)⁴ entries: 86 MB at this size, and several copies are needed."""


class Spectral(CoarseToFine):
    """Alternates on ‖f − u ∗ h‖² + α TV(u) + β Σₖ ‖vₖ ∗ h‖² / σₖ² (Moser and Welk, eqs. 3 to 7).

    The vₖ and σₖ are the convolution eigenvectors and eigenvalues of the blurred image's Laplacian
    of Gaussian. The regulariser is divided by its value for a point, so one β serves all images.
    At each scale α falls tenfold to its last value. `iterations` is the paper's K, for each scale.
    Colour channels count together in the spectrum and in both steps.

    Args:
        variant: `"tv"` restores by TV and `"rrrl"` by RRRL, both with the linear kernel step.
            `"robust"` restores by RRRL and fits the kernel under an L1 norm, by lagged weights.
        weight: β, for each pixel. Too small gives a point, too large oversharpens.
        image_weight: The last α, as `TV` or `RRRL` would take it. By default it follows the noise.
        threshold: τ. Taps under this share of the taps' 95% quantile are dropped.
        image_steps: K_u, the steps of each restoration. For TV half of the paper's 30 suffice.
        reweightings: K_h, how often the robust kernel step renews its weights.
    """

    default_iterations = 15
    weight: Setting
    image_weight: float | None
    threshold: float

    def __init__(
        self,
        *,
        variant: str = "tv",
        weight: Setting = 0.03,
        image_weight: float | None = None,
        threshold: float = 0.1,
        image_steps: int = 30,
        reweightings: int = 3,
        kernel_size: KernelSize | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        differentiated: int = 2,
    ) -> None:
        super().__init__(kernel_size, iterations, tolerance, data_range, differentiated)
        self.variant = one_of("variant", variant, ["tv", "rrrl", "robust"])
        self.configure(weight=weight, threshold=float(threshold))
        self.configure(above=0, image_weight=image_weight and float(image_weight))
        self.image_steps = count("image_steps", image_steps)
        self.reweightings = count("reweightings", reweightings)
        self.robust_error = Absolute(0.005)

    def estimate(self, scene: Scene) -> Fit:
        if max(scene.window) > LARGEST_KERNEL:
            raise ValueError(
                f"spectral takes kernels of up to {LARGEST_KERNEL} px, not {scene.window}: its "
                "memory grows with the fourth power of the size. Use another estimator"
            )
        return super().estimate(scene)

    def regulariser(self, level: Level, images: Tensor) -> Tensor:
        """β H as matrices."""
        log = level.laplacian * (-level.laplacian / 8).exp()
        edges = level.frame.crop(filtered(level.frame.fill(images), log, level.grid)) * level.mask
        matrix = toeplitz(
            spectral_regulariser(edges, level.size, [math.ceil(1.5 * n) for n in level.size])
        )
        strength = resolve(self.weight, images) * total(level.mask) * images.shape[1]
        return matrix * (strength[:, 0] / matrix[:, :1, :1])

    def kernel_step(
        self, level: Level, sharp: Tensor, images: Tensor, kernel: Tensor, regulariser: Tensor
    ) -> Tensor:
        """Solve the linear system by CG, with the factor of its circular form as preconditioner."""
        grid, size = level.grid, level.size
        offset = images.mean((2, 3), keepdim=True)
        latent, observed = fft(sharp - offset, grid), level.frame.embed(images - offset)
        correlation = around_origin(
            ifft(power(latent).sum(1, keepdim=True), grid), [2 * n - 1 for n in size]
        )
        factor = regularised_cholesky(toeplitz(correlation) + regulariser)

        def predict(k: Tensor) -> Tensor:
            return ifft(latent * transfer_function(k, grid), grid)

        def correlate(error: Tensor) -> Tensor:
            return around_origin(
                ifft((latent.conj() * fft(error, grid)).sum(1, keepdim=True), grid), size
            )

        def normal(weights: Tensor, k: Tensor) -> Tensor:
            return correlate(weights * predict(k)) + (
                regulariser @ k.flatten(1)[..., None]
            ).view_as(k)

        def precondition(k: Tensor) -> Tensor:
            return torch.cholesky_solve(k.flatten(1)[..., None], factor).view_as(k)

        for _ in range(self.reweightings if self.variant == "robust" else 1):
            weights = level.trust
            if self.variant == "robust":
                weights = weights * self.robust_error.stiffness(predict(kernel), observed)
                weights = weights * (total(level.trust) / total(weights).clamp_min(1))
            kernel, _report = conjugate_gradients(
                partial(normal, weights),
                correlate(weights * observed),
                Loop(4),
                kernel,
                precondition,
            )
        quantile = kernel.flatten(1).sort(1).values[:, int(0.95 * (kernel[0].numel() - 1))]
        return project(kernel, self.threshold * along_batch(quantile, kernel).relu())

    def refine(self, level: Level, kernel: Tensor, scene: Scene) -> Fit:
        images = resize(scene.images, level.frame.shape)
        regulariser, steps = self.regulariser(level, images), scene.loop.iterations
        # Data that noise takes below zero count as zero here, and are not lifted.
        measured = scene.measured._replace(lowest=torch.zeros_like(scene.unit))
        restorer, alpha = (TV(), 0.01) if self.variant == "tv" else (RRRL(accelerate=True), 0.12)
        last = self.image_weight or alpha * (1 + scene.noise() / 0.01)
        loop = Loop(self.image_steps)

        def step(state: tuple[Tensor], index: int) -> tuple[Tensor]:
            (kernel,) = state
            blur = level.blur(kernel)
            problem = Problem(images, level.mask, measured, scene.unit, scene.camera, blur, loop)
            weight = last * 10 ** (1 - (index + 1) / steps)
            sharp, _ = restorer.at_weight(problem, weight)
            return (self.kernel_step(level, sharp, images, kernel, regulariser),)

        (kernel,), report = self.alternate(step, (kernel,), scene.loop)
        return Fit(kernel, report)
