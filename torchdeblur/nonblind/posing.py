"""From a caller's data and blur to a batch, and the kernels or the operator that go with it."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..core.images import Array, as_tensor
from ..core.intake import Batch, take_in
from ..core.kernels import as_kernels
from ..operators.algebra import Physics, as_operator, is_operator
from ..operators.base import Operator
from ..operators.blur import Blur
from ..operators.general import General
from ..operators.space_variant import SpaceVariantBlur
from ..solvers.batch import readable


def is_a_blur(operator: Any) -> bool:
    """Whether it is one of our own, which can be unpacked into kernels that let light through."""
    if type(operator) is not Blur and type(operator) is not SpaceVariantBlur:
        return False
    taps = operator.kernel if isinstance(operator, Blur) else operator.kernels
    return not readable(taps) or bool(
        (taps.flatten(-len(operator.frame.shape)).sum(-1) > 1e-6).all()
    )


def taken_with(
    blurred: Array, kernel: Any, mask: Array | None, ndim: int
) -> tuple[Batch, Tensor | Operator]:
    if is_operator(kernel) and not is_a_blur(kernel):
        return generalised(blurred, as_operator(kernel), mask, ndim)
    batch = take_in(blurred, mask, ndim)
    return batch, kernel if is_operator(kernel) else as_kernels(kernel, ndim, batch.images)


def generalised(
    data: Array, operator: Operator, mask: Array | None, ndim: int
) -> tuple[Batch, General]:
    """With each image's frames as its channels, and the data masked that see nothing of it."""
    # A physics may measure a flat list of numbers, and always has a batch.
    is_flat = (
        isinstance(operator, Physics)
        and data.ndim == 3
        and operator.adjoint(as_tensor(data, "data")).ndim > 3
    )
    batch = take_in(data[:, :, None] if is_flat else data, mask, ndim)
    general = General(operator, batch.images[:, :, 0] if is_flat else batch.images)
    images, used = general.folded(batch.images), general.rows_in_use()
    if used.shape != images.shape:
        raise ValueError(
            f"the operator gives {tuple(used.shape[1:])}, not {tuple(images.shape[1:])}"
        )
    weights = None if batch.mask is None else general.folded(batch.mask.expand_as(batch.images))
    if not (readable(used) and used.all()):
        weights = used.to(images) if weights is None else weights * used
        images = images * used
    return replace(batch, images=images, mask=weights), general
