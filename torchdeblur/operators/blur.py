"""Blur that is the same across the image."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..core.images import Array, as_tensor
from . import blocks
from .base import Operator
from .fourier import filtered, power, transfer_function
from .frame import Frame, window


class FramedOperator(Operator):
    """A blur on a periodic grid, seen through a frame with a boundary rule."""

    def __init__(self, frame: Frame, whole_grid: bool = False) -> None:
        super().__init__()
        self.frame = frame
        self.input_shape: tuple[int, ...]
        self.unknown = frame.boundary == "unknown"
        self.whole_grid = self.unknown and whole_grid
        larger = frame.grid if whole_grid else frame.reach
        self.input_shape = larger if self.unknown else frame.shape

    def curvature(self, weights: Tensor) -> Tensor:
        """A diagonal that is at least Hᵀ diag(weights) H, for a kernel that sums to one."""
        return self.adjoint(weights).relu()

    def convolve(self, x: Tensor) -> Tensor:
        """The blur on the grid."""
        raise NotImplementedError

    def correlate(self, y: Tensor) -> Tensor:
        """The adjoint of `convolve`."""
        raise NotImplementedError

    def power(self) -> Tensor:
        """|OTF|² on the grid. For a blur that has no OTF, a spectrum that bounds HᵀH from above."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        self._check(x, self.input_shape)
        return self.frame.crop(self.convolve(x if self.unknown else self.frame.extend(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y, self.frame.shape)
        x = self.correlate(self.frame.embed(y))
        return window(x, self.input_shape) if self.unknown else self.frame.fold(x)

    def start(self, observed: Tensor) -> Tensor:
        self._check(observed, self.frame.shape)
        if self.whole_grid:
            return self.frame.fill(observed)
        return self.frame.extend(observed) if self.unknown else observed

    def visible(self, x: Tensor) -> Tensor:
        return self.frame.crop(x) if self.unknown else x

    def _check(self, x: Tensor, shape: tuple[int, ...]) -> None:
        if x.shape[2:] != shape:
            raise ValueError(
                f"with the {self.frame.boundary} boundary this operator takes a batch of shape "
                f"(B, C, {', '.join(map(str, shape))}), not {tuple(x.shape)}"
            )


class Blur(FramedOperator):
    """Convolution by FFT, (k ∗ x)[i] = Σⱼ k[j] x[i − j + size // 2], with its exact adjoint.

    Args:
        kernel: `(h, w)` or `(B or 1, C or 1, h, w)`, with one more axis for volumes. It is used
            as given, not normalised.
        shape: The size of the blurred image, `(H, W)` or `(D, H, W)`.
        boundary: With `"unknown"` the input is larger than `shape` by the kernel's size less one:
            a valid convolution. `"circular"`, `"reflect"`, `"replicate"` and `"zeros"` keep the
            size, and continue the image as `torch.nn.functional.pad` does.
        whole_grid: Widen the unknown margin to the FFT's grid, which saves solvers a copy a step.

    Examples:
        >>> Blur(torch.ones(3, 3) / 9, (8, 8))(torch.ones(1, 1, 10, 10)).shape
        torch.Size([1, 1, 8, 8])
    """

    kernel: Tensor
    _spectra: Tensor

    @property
    def is_circulant(self) -> bool:  # type: ignore[override]
        return self.frame.boundary == "circular" and type(self).forward is Blur.forward

    def __init__(
        self,
        kernel: Array,
        shape: Sequence[int],
        boundary: str = "unknown",
        *,
        whole_grid: bool = False,
    ) -> None:
        kernel = as_tensor(kernel, "kernel")
        if kernel.ndim not in (len(shape), len(shape) + 2):
            raise ValueError(
                f"a kernel of shape {tuple(kernel.shape)} cannot blur images of size {tuple(shape)}"
            )
        super().__init__(Frame(shape, kernel.shape[-len(shape) :], boundary), whole_grid)
        if isinstance(kernel, nn.Parameter):
            self.kernel = kernel
        else:
            self.register_buffer("kernel", kernel)
            self._transform()

    def _transform(self) -> None:
        spectrum = transfer_function(self.kernel, self.frame.grid)
        # Held as real pairs, because `.to(dtype)` would drop the imaginary part.
        real, imaginary = torch.view_as_real(spectrum).unbind(-1)
        both = torch.stack([torch.stack([real, sign * imaginary], -1) for sign in (1, -1)])
        self.register_buffer("_spectra", both, persistent=False)

    def _load_from_state_dict(self, *args: object, **kwargs: object) -> None:
        super()._load_from_state_dict(*args, **kwargs)  # type: ignore[arg-type]
        if not isinstance(self.kernel, nn.Parameter):
            self._transform()

    def spectrum(self, conjugate: bool = False) -> Tensor:
        """The kernel's half spectrum: computed once, unless the kernel is a parameter."""
        if isinstance(self.kernel, nn.Parameter):
            spectrum = transfer_function(self.kernel, self.frame.grid)
            return spectrum.conj() if conjugate else spectrum
        return torch.view_as_complex(self._spectra[int(conjugate)])

    def power(self) -> Tensor:
        return power(self.spectrum())

    def convolve(self, x: Tensor) -> Tensor:
        return self._filtered(x, adjoint=False)

    def correlate(self, y: Tensor) -> Tensor:
        return self._filtered(y, adjoint=True)

    def _filtered(self, x: Tensor, adjoint: bool) -> Tensor:
        # Halving a volume pays only over many steps.
        if self.frame.ndim == 2 and blocks.pay(self.kernel, self.frame, x):
            whole = Frame(self.frame.grid, self.kernel.shape[-2:], "circular")
            parts = blocks.Blocks(self.kernel, whole)
            return parts.joined(map(parts.correlate if adjoint else parts.convolve, parts.cut(x)))
        return filtered(x, self.spectrum(adjoint), self.frame.grid)
