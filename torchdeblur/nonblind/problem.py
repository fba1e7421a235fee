"""What a non-blind method is given to work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ..camera.observation import Observation
from ..core.settings import Setting, resolve
from ..operators.base import Operator
from ..operators.blur import Blur
from ..operators.differences import Gradient, squared_length
from ..operators.field import Kernels
from ..operators.general import General
from ..operators.space_variant import FieldBlur
from ..solvers.batch import total
from ..solvers.driver import Loop
from ..terms.data import DataTerm, Squared
from ..terms.penalties import Penalty


@dataclass(frozen=True)
class Problem(Observation):
    """An observation with white at one, or a tile of one, with its `blur` and the `loop` to run."""

    blur: Blur | FieldBlur | General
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
        """The blur, where it is known to be no `General` operator."""
        assert isinstance(self.blur, Blur | FieldBlur)
        return self.blur

    def misfit(self, image: Tensor, data: DataTerm) -> Tensor:
        """The data term's sum for an image of the blur's input shape, `(B,)`."""
        return total(self.masked(data(self.blur(image), self.observed))).flatten()

    def roughness(self, image: Tensor, penalty: Penalty, weight: Setting, periodic: bool) -> Tensor:
        """The penalty's weighted sum, `(B,)`."""
        lengths = squared_length(Gradient(periodic)(image))
        return total(penalty(lengths)[:, :, 0] * resolve(weight, image)).flatten()

    @property
    def is_periodic(self) -> bool:
        """Whether Fourier methods take the image to repeat, as on the FFT's grid."""
        blur = self.blur
        return (
            blur.is_circulant if isinstance(blur, General) else not self.convolution.frame.extended
        )


def blur_of(
    kernels: Kernels | Operator, shape: Sequence[int], boundary: str
) -> Blur | FieldBlur | General:
    """The operator that a solver works with."""
    if isinstance(kernels, Operator):
        assert isinstance(kernels, General)
        return kernels
    if isinstance(kernels, Tensor):
        return Blur(kernels, shape, boundary, whole_grid=True)
    return FieldBlur(kernels, shape, boundary, whole_grid=True)


def default_weight(problem: Problem, data: DataTerm, noise: Setting | None) -> Tensor:
    """The weight of a penalty like TV that balances the data term at this noise."""
    blur = problem.blur
    if not isinstance(blur, General):
        return data.weight_for(problem.noise(noise), problem.observed.shape[1])
    # N frames act as one with 1 / √N of the noise, and a data term N times as large.
    density, power = blur.density, 2 if isinstance(data, Squared) else 1
    deviation = problem.noise(noise) / density.sqrt()
    return data.weight_for(deviation, blur.like.shape[1]) * density ** (power / 2)
