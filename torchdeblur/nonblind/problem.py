"""What a non-blind method is given to work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..camera.noise import measure_noise
from ..core.pixels import thinned
from ..core.settings import Setting, resolve
from ..operators.base import Operator
from ..operators.blur import Blur
from ..solvers.driver import Loop
from ..terms.data import DataTerm


@dataclass(frozen=True)
class Survey:
    """Whole images in their own units, from which all their tiles take the same settings."""

    images: Tensor
    mask: Tensor | None
    scale: Tensor

    @property
    def noise(self) -> Tensor:
        return measure_noise(self.images, self.mask, self.scale)

    @property
    def sample(self) -> Tensor:
        """An even spread of the pixels, divided by `scale`."""
        return thinned(self.images) / self.scale


@dataclass(frozen=True)
class Problem:
    """A batch `(B, C, ...)` to restore, or a tile of one, divided by `survey.scale`."""

    observed: Tensor
    blur: Operator
    mask: Tensor | None
    survey: Survey
    loop: Loop

    def masked(self, values: Tensor) -> Tensor:
        return values if self.mask is None else values * self.mask

    def level(self, setting: Setting) -> Tensor:
        """A setting given in the image's units, in those of `observed`."""
        return resolve(setting, self.observed) / self.survey.scale

    def noise(self, given: Setting | None) -> Tensor:
        return self.survey.noise if given is None else self.level(given)

    def watching(self, view: Callable[[Tensor], Tensor]) -> Loop:
        """The loop for an iterate that is not the image, but that `view` turns into it."""
        callback = self.loop.callback
        if callback is None:
            return self.loop
        return replace(self.loop, callback=lambda done, x: callback(done, view(x)))

    @property
    def convolution(self) -> Blur:
        """The blur, for methods that work in the Fourier domain."""
        if not isinstance(self.blur, Blur):
            raise TypeError(
                f"this method needs a kernel, not a {type(self.blur).__name__}: "
                "rl, rrrl and variational take any operator"
            )
        return self.blur


def default_weight(problem: Problem, data: DataTerm, noise: Setting | None) -> Tensor:
    """The weight of a penalty like TV that balances the data term at this noise."""
    return data.weight_for(problem.noise(noise), problem.observed.shape[1])
