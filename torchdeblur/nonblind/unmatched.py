"""Richardson-Lucy with a back projector that is sharper than the adjoint (Guo et al. 2020).

Under H* a frequency converges at the rate |H|², and under B = H* / √(|H|² + α) at about |H|. Their
Wiener filter, without the root, is quicker still for a step or two, but stalls on bright spots.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..operators.blur import Blur
from ..operators.fourier import filtered
from ..operators.frame import window
from ..solvers.batch import epsilon, peak
from .problem import Problem
from .rl_blocks import Update

_DAMPING = 0.003
"""α, in the OTF's largest power. Less is quicker, and raises the noise sooner."""
_LEAST_COVERAGE, _LEAST_FACTOR = 0.3, 0.1
"""B has negative lobes, so a step is bounded where the data say little, and from below."""


def unmatched(
    problem: Problem, predict: Callable[[Tensor], Tensor], coverage: Tensor
) -> Callable[[Tensor], Update]:
    """From the data f to the update u ← u (1 + B(f / H u − 1) / H* 1)."""
    blur = problem.blur
    if not isinstance(blur, Blur):
        raise TypeError("an unmatched back projector needs one kernel, and no field or operator")
    frame, power = blur.frame, blur.power()
    power = power / peak(power[(None,) * (coverage.ndim - power.ndim)])
    response = blur.spectrum(True) * ((1 + _DAMPING) / (power + _DAMPING)).sqrt()
    share = coverage.clamp_min(_LEAST_COVERAGE).reciprocal()

    def update_for(observed: Tensor) -> Update:
        def update(image: Tensor, _: int) -> Tensor:
            misfit = problem.masked(observed / predict(image).clamp_min(epsilon(image)) - 1)
            back = filtered(frame.embed(misfit), response, frame.grid)
            back = window(back, blur.input_shape) if blur.unknown else frame.fold(back)
            return torch.addcmul(image, image, (back * share).clamp_min(_LEAST_FACTOR - 1))

        return update

    return update_for
