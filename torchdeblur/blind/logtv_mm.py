"""Perrone and Favaro's logarithmic prior, by majorisation-minimisation."""

from torch import Tensor

from ..core.settings import resolve
from ..operators.blur import Blur
from ..operators.differences import four_stencils, stencil_average
from ..operators.fourier import filtered, power
from ..solvers.cg import conjugate_gradients
from ..solvers.driver import Loop
from .logtv import LogTV
from .pyramid import Level


class LogTVMM(LogTV):
    """Minimises the energy of `LogTV` by Table 2 of Perrone and Favaro, with the four stencils.

    The image step replaces the logarithm by its tangent in ‖∇u‖ᵖ (eq. 29), which leaves a weighted
    p-norm. That is majorised in turn by a quadratic, `reweightings` times, and conjugate gradients
    descend on each quadratic. So no step raises the energy. Table 2 omits ε; eq. 30 has it.
    """

    reweightings = 2
    cg_steps = 3

    def image_step(
        self, level: Level, blur: Blur, image: Tensor, weight: Tensor, epsilon: Tensor
    ) -> Tensor:
        for floor in self.falling(epsilon):
            image = self.minimise_tangent(level, blur, image, weight, floor)
        return image

    def minimise_tangent(
        self, level: Level, blur: Blur, image: Tensor, weight: Tensor, epsilon: Tensor
    ) -> Tensor:
        gradient, p = level.gradient, resolve(self.p, image)
        target = blur.adjoint(level.mask * level.image)
        response = power(blur.spectrum())
        tangent = None
        for _ in range(self.reweightings):
            squared = four_stencils(gradient(image)) + epsilon[..., None].square()
            tangent = squared if tangent is None else tangent
            # Above p = 2 no quadratic lies over the p-norm, but the logarithm's own tangent does.
            exponent = p.clamp_max(2)[..., None] / 2
            stiffness = (
                weight[..., None]
                * p[..., None]
                * stencil_average((squared / tangent) ** exponent / squared)
            )
            typical = stiffness.log().mean((2, 3, 4), keepdim=True)[:, 0].exp()
            inverse = 1 / (response + typical * level.laplacian)

            def normal(x: Tensor, stiffness: Tensor = stiffness) -> Tensor:
                return blur.correlate(level.trust * blur.convolve(x)) + gradient.adjoint(
                    stiffness * gradient(x)
                )

            def precondition(x: Tensor, inverse: Tensor = inverse) -> Tensor:
                return filtered(x, inverse, level.grid)

            image, _ = conjugate_gradients(normal, target, Loop(self.cg_steps), image, precondition)
        return image
