"""What `deblur` gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Literal

import torch
from torch import Tensor

from .camera.model import Camera, converted, reported
from .core.images import Array, ArrayT, Layout
from .core.results import Result
from .operators.blur import Blur
from .operators.space_variant import SpaceVariantBlur

Verdict = Literal["deblurred", "sharp", "no kernel"]


@dataclass(frozen=True)
class Deblurred(Result, Generic[ArrayT]):
    """What `deblur` found. That of a batch can be indexed by image.

    Attributes:
        image: The sharp image.
        kernel: The kernel that had blurred it. If the blur varies, the centre's or the subject's.
        confidence: For each image, the chance that it got better, or if it was found sharp, that it
            needed nothing. It is NaN for estimators other than `auto`.
        camera: The camera that it was restored under, as stated or measured.
        field: None, or if the blur varies, its kernels `(rows, columns, h, w)`. In a batch, where
            that has one more axis, the images with a single kernel have it in every cell.
        prior: The one that `auto` took: `"learned"`, `"tv"`, `"adaptive-rl"`, or `"none"` for an
            image that stayed as it was. A batch gives a list.
    """

    image: ArrayT
    kernel: ArrayT
    confidence: Tensor | float
    camera: Camera = Camera()  # noqa: RUF009
    field: ArrayT | None = None
    prior: str | list[str] | None = None

    def plot(self, blurred: Array | None = None) -> Any:
        """A matplotlib figure of each image and its blur, beside the `blurred` one."""
        from .plots import figure_of

        return figure_of(self, blurred)

    def _first(self) -> Any:
        return self.image

    def _part(self, name: str, value: Any, index: Any) -> Any:
        part = super()._part(name, value, index)
        is_uniform = name == "field" and bool((part == part[..., :1, :1, :, :]).all())
        return None if is_uniform else part

    @property
    def blur(self) -> Blur | SpaceVariantBlur:
        """The blur as an operator: a `SpaceVariantBlur` if it changes across the frame.

        `deconvolve` takes it in place of a kernel. Its boundary is unknown, so its input has a
        margin, which `blur.start(image)` adds.
        """
        shape = self.image.shape[-2:] if isinstance(self.image, Tensor) else self.image.shape[:2]
        return (
            Blur(self.kernel, shape) if self.field is None else SpaceVariantBlur(self.field, shape)
        )

    @property
    def verdict(self) -> Verdict | list[Verdict]:
        """`"deblurred"`; or for an image that came back unchanged, `"sharp"` or `"no kernel"`.

        The last means that it looks blurred, but that no kernel was found. A batch gives a list.
        """
        confidences = torch.as_tensor(self.confidence).flatten().tolist()
        peaks = (
            torch.as_tensor(self.kernel)
            .flatten(-2)
            .amax(-1)
            .view(len(confidences), -1)
            .amin(1)
            .tolist()
        )
        verdicts: list[Verdict] = [
            "deblurred" if peak < 1 else "no kernel" if confidence < 0.5 else "sharp"
            for peak, confidence in zip(peaks, confidences, strict=True)
        ]
        return verdicts if self._is_batch() else verdicts[0]


def camera_for(camera: Camera, layout: Layout, rows: slice) -> Camera:
    """Of some rows of a batch, in the caller's form."""
    return converted(reported(camera), lambda _, values: layout.number(values[rows]))
