"""The part of a sharp image that is known beforehand."""

import torch
from torch import Tensor

from .images import Array, as_batch, as_mask
from .method import nominal_white
from .settings import Configurable


class Pattern(Configurable):
    """A sharp `pattern`, and the map of where it is `known`. Elsewhere it may hold anything."""

    values: Tensor
    known: Tensor

    def __init__(self, pattern: Array | None, known: Array | None) -> None:
        super().__init__()
        if pattern is None or known is None:
            raise ValueError(
                "a known pattern needs both `pattern`, the sharp image as far as it is known, and "
                "`known`, the boolean map of where"
            )
        values, _ = as_batch(pattern)
        where = as_batch(known)[0]
        values = values.expand(max(len(values), len(where)), -1, -1, -1)
        where = (as_mask(where, values, 2, "map of known pixels") > 0).all(1, keepdim=True)
        if not where.flatten(1).any(1).all():
            raise ValueError("`known` is false everywhere")
        self.configure(least=-torch.inf, values=torch.where(where, values, 0), known=where)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The pattern in [0, 1] and the map as zeros and ones, to go with a batch of images."""
        known = as_mask(self.known, images, 2, "pattern")
        values = self.values.to(images)
        if values.shape[1] != images.shape[1]:
            values = values.mean(1, keepdim=True)
        return values / nominal_white(values), known
