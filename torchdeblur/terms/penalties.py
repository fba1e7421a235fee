"""Penalties: functions Ψ(s²) of the squared length of the image's gradient."""

import math

import torch
from torch import Tensor

from ..core.settings import Configurable, Setting, resolve
from ..solvers.autodiff import slope
from ..solvers.batch import epsilon


class Penalty(Configurable):
    """An increasing Ψ(s²). A subclass needs only `forward`; the rest follows from it."""

    def forward(self, squared: Tensor) -> Tensor:
        raise NotImplementedError

    def diffusivity(self, squared: Tensor) -> Tensor:
        """2 Ψ′(s²), so that the penalty's gradient is ∇ᵀ(diffusivity × ∇u)."""
        return 2 * slope(self, squared + epsilon(squared) ** 2)

    def shrinkage(self, squared: Tensor, step: Tensor) -> Tensor:
        """The factor ρ for which ρ v minimises ½ |z − v|² + step × Ψ(|z|²), given |v|².

        Here, by reweighting.
        """
        factor = torch.ones_like(squared)
        for _ in range(8):
            factor = 1 / (1 + step * self.diffusivity(factor.square() * squared))
        return factor


class TotalVariation(Penalty):
    """√(s² + ε²), which keeps edges. Gradient methods need a positive `epsilon`."""

    epsilon: Setting

    def __init__(self, epsilon: Setting = 0.0) -> None:
        super().__init__()
        self.configure(epsilon=epsilon)

    def _smoothed(self, squared: Tensor) -> Tensor:
        return squared + (resolve(self.epsilon, squared).square() + epsilon(squared) ** 2)

    def forward(self, squared: Tensor) -> Tensor:
        return self._smoothed(squared).sqrt()

    def diffusivity(self, squared: Tensor) -> Tensor:
        return self._smoothed(squared).rsqrt_()

    def shrinkage(self, squared: Tensor, step: Tensor) -> Tensor:
        if isinstance(self.epsilon, float) and self.epsilon == 0:
            return torch.addcmul(step.new_ones(()), -step, self.diffusivity(squared)).relu_()
        return super().shrinkage(squared, step)


class Tikhonov(Penalty):
    """s², which smooths edges as it does noise."""

    def forward(self, squared: Tensor) -> Tensor:
        return squared

    def diffusivity(self, squared: Tensor) -> Tensor:
        return torch.full_like(squared, 2)

    def shrinkage(self, squared: Tensor, step: Tensor) -> Tensor:
        return 1 / (1 + step * self.diffusivity(squared))


class PeronaMalik(Penalty):
    """λ log(1 + s² / λ²), which steepens edges above the `contrast` λ.

    Welk's is λ times this. Dividing by λ makes its steepest slope TV's, so weights carry over.
    """

    contrast: Setting

    def __init__(self, contrast: Setting = 0.15) -> None:
        super().__init__()
        self.configure(above=0, contrast=contrast)

    def forward(self, squared: Tensor) -> Tensor:
        contrast = resolve(self.contrast, squared)
        return contrast * (squared / contrast.square()).log1p()

    def diffusivity(self, squared: Tensor) -> Tensor:
        contrast = resolve(self.contrast, squared)
        return 2 * contrast / (squared + contrast.square())

    def shrinkage(self, squared: Tensor, step: Tensor) -> Tensor:
        contrast = resolve(self.contrast, squared)
        return logarithmic_shrinkage(squared, 2 * step * contrast, contrast.square())


class Logarithmic(Penalty):
    """(p / 2) log(s² + ε²), Perrone and Favaro's stand-in for the number of edges (eq. 11).

    Gradients shorter than `epsilon` count as none, and `p` scales the whole.
    """

    epsilon: Setting
    p: Setting

    def __init__(self, epsilon: Setting = 1e-3, p: Setting = 1.0) -> None:
        super().__init__()
        self.configure(above=0, epsilon=epsilon, p=p)

    def forward(self, squared: Tensor) -> Tensor:
        return resolve(self.p, squared) / 2 * (squared + resolve(self.epsilon, squared) ** 2).log()

    def diffusivity(self, squared: Tensor) -> Tensor:
        return resolve(self.p, squared) / (squared + resolve(self.epsilon, squared) ** 2)

    def shrinkage(self, squared: Tensor, step: Tensor) -> Tensor:
        floor = resolve(self.epsilon, squared).square()
        return logarithmic_shrinkage(squared, step * resolve(self.p, squared), floor)


def logarithmic_shrinkage(squared: Tensor, strength: Tensor, floor: Tensor) -> Tensor:
    """The ρ that minimises ½ (ρ − 1)² s² + (t / 2) log(ρ² s² + ε²), given s², t and ε².

    The length z = ρ s solves z³ − s z² + (ε² + t) z − s ε² = 0. Where that cubic has three roots
    the outer two are minima, and the one of lower energy wins.
    """
    tiny = epsilon(squared) ** 2
    with torch.no_grad():
        length = (squared + tiny).sqrt()
        third, linear = length / 3, floor + strength
        # With z = s / 3 + y the cubic reads y³ − 3 q y − 2 r = 0.
        q = third.square() - linear / 3
        r = third * (third.square() - linear / 2 + 1.5 * floor)
        discriminant = r.square() - q * q * q
        cube = (r.abs() + discriminant.abs().sqrt()).clamp_min(tiny**2).log().div(3).exp()
        single = third + torch.copysign(cube + q / cube, r)
        radius = q.abs().sqrt().clamp_min(epsilon(squared))
        angle = (r / radius**3).clamp(-1, 1).acos() / 3
        large = third + 2 * radius * angle.cos()
        small = third + 2 * radius * (angle + 2 * math.pi / 3).cos()
        saving = strength * ((large.square() + floor) / (small.square() + floor)).log()
        cost = (small - length).square() - (large - length).square()
        root = torch.where(discriminant > 0, single, torch.where(saving > cost, small, large))
        factor = 1 / (1 + strength / (root.square() + floor))
    # A Newton step polishes the root and carries its exact derivative.
    softened = factor.square() * squared + floor
    stiffness = strength / softened
    curvature = 1 + stiffness * (2 * floor / softened - 1)
    return factor - (factor * (1 + stiffness) - 1) / curvature.detach().clamp_min(1e-3)
