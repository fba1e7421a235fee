"""The logarithmic prior in its limit, by half-quadratic splitting: the fast route to a kernel."""

from typing import Unpack

import torch
from torch import Tensor

from ..arguments.settings import Setting, resolve
from ..operators.differences import squared_length
from ..operators.fourier import fft, ifft, power, transfer_function
from ..solvers.batch import peak
from ..solvers.driver import State
from .base import CoarseToFine, Fit, Options, Scene
from .islands import without_islands
from .kernel_step import KernelFit, project
from .pyramid import Level, depth_for


class LogTVHQ(CoarseToFine):
    """Minimises ‖k ∗ u − f‖² + weight × ‖∇u‖₀, Perrone and Favaro's energy as ε → 0 (eq. 14).

    The image step alternates a threshold on the gradients with one Fourier solve, and lowers the
    threshold each time. The kernel is fitted to the gradients that survive. The weight falls
    geometrically over all alternations of all levels.

    Args:
        weight: The last weight, which decides the kernel's detail. By default it follows the noise.
        first_weight: The first weight, at which only the strongest edges survive.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
    """

    default_iterations = 10
    thresholds = tuple(0.5 / 2.5**n for n in range(9))
    weight: Setting | None
    first_weight: Setting
    noise: Setting | None

    def __init__(
        self,
        *,
        weight: Setting | None = None,
        first_weight: Setting = 2e-2,
        noise: Setting | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self.configure(above=0, weight=weight, first_weight=first_weight)
        self.configure(noise=noise)

    def last_weight(self, scene: Scene) -> Tensor:
        if self.weight is not None:
            return resolve(self.weight, scene.images)
        return 3e-4 + 2 * scene.noise(self.noise).square()

    def image_step(
        self, level: Level, kernel: Tensor, filled: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sharp image's edges, and the blurred image with the unseen part predicted anew."""
        transfer = transfer_function(kernel, level.grid)
        response, target = power(transfer), transfer.conj() * fft(filled, level.grid)
        stiffness, image = weight * level.laplacian, filled
        for threshold in self.thresholds:
            gradient = level.gradient(image)
            edges = gradient * (squared_length(gradient.detach()) - threshold).sign_().relu_()
            pull = fft(level.gradient.adjoint(edges), level.grid)
            spectrum = torch.addcmul(target, pull, weight / threshold)
            spectrum.mul_(torch.add(response, stiffness, alpha=1 / threshold).reciprocal_())
            image = ifft(spectrum, level.grid)
        return edges[:, 0], torch.lerp(
            ifft(spectrum * transfer, level.grid), level.observed, level.trust
        )

    def refine(self, level: Level, kernel: Tensor, scene: Scene) -> Fit:
        first, last = resolve(self.first_weight, kernel), self.last_weight(scene)
        count = scene.loop.iterations
        steps = count * (depth_for(scene.window, self.smallest_kernel) + 1)

        def step(state: State, index: int) -> State:
            kernel, filled = state
            remaining = (count * (level.depth + 1) - index - 1) / max(steps - 1, 1)
            edges, filled = self.image_step(
                level, kernel, filled, last * (first / last) ** remaining
            )
            # Edges beyond the frame are guesses, and would tie the kernel to its last value.
            edges = edges * level.gradient_trust
            fit = KernelFit.between(edges, level.observed_gradient, level.gradient_trust, kernel)
            kernel = fit.plus(0.01 * fit.energy).solve(kernel, 20)
            return project(kernel, 0.03 * peak(kernel)), filled

        (kernel, _), report = self.alternate(step, (kernel, level.observed), scene.loop)
        return Fit(without_islands(kernel, 0.03), report)
