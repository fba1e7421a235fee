"""Images and masks in the caller's layout, to `(B, C, ...)` floats and back."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..solvers.batch import readable

Array = Tensor | NDArray[Any]
ArrayT = TypeVar("ArrayT", Tensor, NDArray[Any])
"""A result is a tensor for a tensor, and an array for an array."""
_MOST_COLOURS = 4


def as_tensor(array: object, what: str) -> Tensor:
    """A real tensor in float32 or float64, the precisions that every FFT takes."""
    if not isinstance(array, Tensor):
        if np.ma.is_masked(array):
            raise TypeError(f"the {what} is a masked array: pass its data, and mask=~array.mask")
        if getattr(array, "mode", None) in ("P", "PA"):
            raise TypeError(f"the {what} holds a palette's numbers: call its convert('RGB') first")
        values = np.asarray(array)
        if values.dtype.kind not in "buifc":
            raise TypeError(
                f"the {what} must be a tensor or a NumPy array, not {type(array).__name__}"
            )
        if values.dtype.kind == "c":
            raise TypeError(f"the {what} is complex: pass its real part or its magnitude")
        double = values.dtype.kind == "f" and values.dtype.itemsize >= 8
        return torch.from_numpy(values.astype(np.float64 if double else np.float32, order="C"))
    if array.is_complex():
        raise TypeError(f"the {what} is complex: pass its real part or its magnitude")
    return array if array.dtype == torch.float64 else array.float()


@dataclass(frozen=True)
class Layout:
    """The form in which an image came, and in which results go back."""

    numpy: bool
    axes: int
    ndim: int
    dtype: torch.dtype

    @property
    def batched(self) -> bool:
        return self.axes == self.ndim + 2

    def to_batch(self, x: Tensor) -> Tensor:
        if self.numpy and x.ndim == self.ndim + 1:
            x = x.movedim(-1, 0)
        return x[(None,) * (self.ndim + 2 - x.ndim)]

    def image(self, batch: Tensor) -> Any:
        x = batch[(0,) * (self.ndim + 2 - self.axes)]
        if self.numpy and self.axes > self.ndim:
            x = x.movedim(0, -1)
        return self.array(x.to(self.dtype))

    def kernel(self, batch: Tensor) -> Any:
        return self.array(batch if self.batched else batch[0, 0])

    def number(self, values: Tensor) -> Any:
        """From one value for each image, `(B,)`."""
        return values if self.batched else values.item() if self.numpy else values[0]

    def array(self, x: Tensor) -> Any:
        x = x.contiguous()
        return x.detach().cpu().numpy() if self.numpy else x


def refuse_transforms(x: Tensor) -> None:
    """The methods choose their sizes and their steps by the values, which these two hide."""
    if not readable(x):
        return
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace cannot record a torchdeblur layer: use torch.compile")
    wrappers = torch._C._functorch
    while wrappers.is_functorch_wrapped_tensor(x):
        if wrappers.is_batchedtensor(x):
            raise RuntimeError(
                "torchdeblur does not run under vmap: pass a batch (B, C, H, W), and if they "
                "differ, kernels (B, 1, h, w). Each image is restored by itself"
            )
        x = wrappers.get_unwrapped(x)


def as_batch(image: Array, ndim: int = 2) -> tuple[Tensor, Layout]:
    x, numpy = as_tensor(image, "image"), not isinstance(image, Tensor)
    space = "H, W" if ndim == 2 else "D, H, W"
    if numpy:
        expected = f"a NumPy image is ({space}) or ({space}, C)"
    else:
        expected = f"a tensor is ({space}), (C, {space}) or (B, C, {space})"
    if not ndim <= x.ndim <= ndim + (1 if numpy else 2) or x.numel() == 0:
        raise ValueError(f"the image has shape {tuple(x.shape)}, but {expected}")
    if x.ndim > ndim:
        channels, other_end = x.shape[-ndim - 1], x.shape[-1]
        if numpy:
            channels, other_end = other_end, channels
        if other_end <= _MOST_COLOURS < channels:
            raise ValueError(
                f"the image of shape {tuple(x.shape)} seems to have its channels at the wrong "
                f"end: {expected}"
            )
        if numpy and _MOST_COLOURS * len(x) <= min(x.shape[1:]):
            warnings.warn(
                f"the array of shape {tuple(x.shape)} is taken to have {channels} channels, since "
                f"{expected}: if its first axis counts them, move that to the end",
                stacklevel=2,
            )
    dtype = image.dtype if isinstance(image, Tensor) and image.is_floating_point() else x.dtype
    layout = Layout(numpy, x.ndim, ndim, dtype)
    return layout.to_batch(x).contiguous(), layout


def as_mask(mask: Array, images: Tensor, ndim: int, what: str = "mask") -> Tensor:
    """Values in [0, 1] of shape `(B, C or 1, ...)` that go with a batch of images."""
    values = as_tensor(mask, what).to(images.device, images.dtype)
    batch = Layout(not isinstance(mask, Tensor), values.ndim, ndim, values.dtype).to_batch(values)
    if (
        batch.shape[2:] != images.shape[2:]
        or batch.shape[0] not in (1, images.shape[0])
        or batch.shape[1] not in (1, images.shape[1])
    ):
        raise ValueError(
            f"the {what} has shape {tuple(values.shape)}, which does not fit {images.shape[0]} "
            f"image(s) with {images.shape[1]} channel(s) of size {tuple(images.shape[2:])}"
        )
    if readable(batch) and not ((batch >= 0) & (batch <= 1)).all():
        raise ValueError(f"the {what} must be boolean, or hold values from 0 to 1")
    return batch.expand(images.shape[0], *batch.shape[1:])


def trusted(images: Tensor, mask: Array | None, ndim: int) -> tuple[Tensor, Tensor | None]:
    """The images with untrusted pixels zeroed, and the mask. What remains must be finite."""
    weights = None if mask is None else as_mask(mask, images, ndim)
    if weights is not None:
        images = torch.where(weights > 0, images, 0)
    # A sum is finite if its terms are, and far cheaper to test.
    if readable(images) and not images.detach().sum().isfinite():
        bad = (~images.isfinite()).flatten(1).any(1).nonzero().flatten().tolist()
        if bad:
            raise ValueError(
                f"image {', '.join(map(str, bad))} of the input holds NaN or infinity: "
                "pass a `mask` that is false at those pixels"
            )
    return images, weights
