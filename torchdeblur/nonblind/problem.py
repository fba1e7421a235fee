"""What a non-blind method is given to work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ..camera.observation import Observation
from ..core.settings import Setting
from ..operators.base import Operator
from ..operators.blur import Blur
from ..operators.field import Kernels
from ..operators.space_variant import FieldBlur
from ..solvers.driver import Loop
from ..terms.data import DataTerm


@dataclass(frozen=True)
class Problem(Observation):
    """An observation with white at one, or a tile of one, with its `blur` and the `loop` to run."""

    blur: Operator
    loop: Loop

    @property
    def observed(self) -> Tensor:
        return self.images

    def watching(self, view: Callable[[Tensor], Tensor]) -> Loop:
        """The loop for an iterate that is not the image, but that `view` turns into it."""
        callback = self.loop.callback
        if callback is None:
            return self.loop
        return replace(self.loop, callback=lambda done, x: callback(done, view(x)))

    @property
    def convolution(self) -> Blur | FieldBlur:
        """The blur, for methods that work in the Fourier domain."""
        if not isinstance(self.blur, Blur | FieldBlur):
            raise needs_a_kernel(self.blur)
        return self.blur


def needs_a_kernel(blur: Operator) -> TypeError:
    return TypeError(
        "this method needs a kernel, or a plain SpaceVariantBlur whose kernels have positive "
        f"sums, not this {type(blur).__name__}: rl, rrrl and variational take any operator"
    )


def blur_of(kernels: Kernels | Operator, shape: Sequence[int], boundary: str) -> Operator:
    """The operator that a solver works with."""
    if isinstance(kernels, Operator):
        return kernels
    if isinstance(kernels, Tensor):
        return Blur(kernels, shape, boundary, whole_grid=True)
    return FieldBlur(kernels, shape, boundary, whole_grid=True)


def default_weight(problem: Problem, data: DataTerm, noise: Setting | None) -> Tensor:
    """The weight of a penalty like TV that balances the data term at this noise."""
    return data.weight_for(problem.noise(noise), problem.observed.shape[1])
