"""The density step: non-negative least squares on the patches' equations, with an L1 penalty.

    x = argmin over x ≥ 0 of  Σₚ ‖w (Aₚ x ∗ gₚ − ∇fₚ)‖² + cᵀ x

Aₚ projects the density to patch p. The cost c of a pose is about its standard error, so only those
stay that stand out of it, but it is waived along the path, where faint poses are real.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY
from ...core.resampling import taps
from ...regions.patches import summed
from ...solvers.fista import nonnegative_least_squares
from .image_step import Equations
from .poses import Projection, normalised, typical_tap
from .tuning import TUNING, Round

_MOST_POSES = 1600
"""Their matrix grows with the square of this."""


class DensityStep:
    """For candidates that begin at `start`, and may spread over at most `limit` `(B,)` pixels."""

    def __init__(
        self, start: Tensor, strict: Tensor, places: Tensor, limit: Tensor, plan: Round
    ) -> None:
        self.plan, side, size = plan, plan.window, 2 * plan.window - 1
        angles = taps(plan.planes, start)
        self.projection = Projection(places, angles, side)
        # An entry of the matrix depends only on the offset between two poses.
        self.lagged = Projection(places, angles + plan.planes // 2, size)
        poses = torch.arange(start[0, 0].numel(), device=start.device)
        self.codes = (poses // side**2 * size + poses // side % side) * size + poses % side
        self.count = min(max(TUNING.poses * side, side**2 // 3), _MOST_POSES, len(poses))

        # Poses far from the path would catch the scene's echoes.
        reach = max(side // 5, 4)
        near = start.sum(2)
        for length in (reach, 0), (0, reach):
            near = F.max_pool2d(near, [2 * n + 1 for n in length], 1, length)
        inside = taps(side, start).abs() <= limit.view(-1, 1, 1, 1) / 2
        allowed = near[:, :, None] > TUNING.faint_tap * typical_tap(start)
        allowed = allowed & inside[..., None] & inside[..., None, :]
        strict, (lenient, severe) = strict[:, :, None, None, None], TUNING.significance
        factor = TUNING.roll_significance[plan.depth > 1] if plan.planes > 1 else 1
        self.one = start.new_ones(())
        self.significance = factor * lenient + factor * (severe - lenient) * strict
        sparsity = (plan.depth > 0) * TUNING.sparsity[plan.depth > 2]
        self.cost = strict * (factor * sparsity / side) + ~allowed

    def __call__(self, density: Tensor, equations: Equations, step: int) -> Tensor:
        plan, side = self.plan, self.plan.window
        lags = self.lagged.adjoint(equations.lags)
        energy = lags[:, :, :1, side - 1, side - 1, None, None]
        descent, lags = self.projection.adjoint(equations.descent) / energy, lags / energy
        error = torch.linalg.vector_norm(equations.error, dim=2, keepdim=True) / energy
        # No pose is negative, so the pulls that way show how far the scene alone moves one.
        against = descent.clamp_max(0) * (density == 0)
        echo = torch.linalg.vector_norm(against, dim=(2, 3, 4), keepdim=True)
        error = error.add(echo, alpha=0.5 / density[0, 0].numel() ** 0.5)
        support = _neighbours(density) / error
        relief = self.one.addcmul(support, support, value=TUNING.relief**2)
        descent = (descent - self.cost).addcdiv_(error * self.significance, relief, value=-1)

        new = self._pruned(self._solved(density, descent, lags), density, step >= plan.refining)
        mass = summed(new)
        new = torch.where(mass > 0, new / (mass + TINY), density)
        # Alternation creeps away from no blur, so each middle step is carried on beyond its end.
        if (plan.depth or plan.planes > 1) and 0 < step < plan.steps - 2:
            return normalised(density.lerp(new, 1 + TUNING.overshoot).relu())
        return new

    def _solved(self, density: Tensor, descent: Tensor, lags: Tensor) -> Tensor:
        """A path is thin, so only the present poses and those that pull hardest take part."""
        x, descent, lags = (v.flatten(0, 1).flatten(1) for v in (density, descent, lags))
        peak = x.amax(1, keepdim=True).clamp_min(TINY)
        with torch.no_grad():
            pull = descent.amax(1, keepdim=True).clamp_min(1e-6)
            urgency = (x / peak).sqrt_().addcdiv_(descent, pull, value=0.5)
        chosen = urgency.topk(self.count, sorted=False).indices
        start, descent = (v.gather(1, chosen)[:, None] for v in (x, descent))
        # A correlation is even, so the distance from the zero offset finds each entry.
        codes, middle = self.codes[chosen], (2 * self.plan.window - 1) ** 2 // 2
        offsets = (codes[:, :, None] - codes[:, None]).abs_()
        gram = lags[:, middle:].gather(1, offsets.flatten(1)).view(offsets.shape)
        # Any positive scale gives a diagonal bound. This one is tight where the mass is.
        scale = start.add(peak[:, None], alpha=0.1)
        steps = TUNING.descents[self.plan.planes > 1]
        target, bound = descent.baddbmm(start, gram), scale @ gram.abs() / scale
        solution = nonnegative_least_squares(gram, target, bound, start, steps)
        return torch.zeros_like(x).scatter_(1, chosen, solution[:, 0]).view_as(density)

    def _pruned(self, density: Tensor, before: Tensor, refining: bool) -> Tensor:
        """Judged against the typical tap, and not the peak, faint trails survive."""
        with torch.no_grad():
            typical = typical_tap(before)
            least: Tensor | float = 1 / self.plan.window
            if self.plan.planes > 1:
                least = least * typical / typical_tap(before.sum(2, keepdim=True))
            faint = TUNING.faint_tap * typical.clamp_min(least)
            if refining:
                # Fainter taps count too, but only along the path: elsewhere they are noise.
                path = F.max_pool2d(_neighbours(density).flatten(0, 1), 3, 1, 1).view_as(density)
                fainter = TUNING.faint_tap * typical.clamp_min(0.4 * least)
                faint = torch.where(path > faint, fainter, torch.inf)
        return density * (density > faint)


def _neighbours(density: Tensor) -> Tensor:
    near = F.avg_pool2d(density.flatten(0, 1), 3, 1, 1).view_as(density)
    if density.shape[2] == 1:
        return near
    padded = F.pad(near, (0, 0, 0, 0, 1, 1))
    return near + padded[:, :, 2:] + padded[:, :, :-2]
