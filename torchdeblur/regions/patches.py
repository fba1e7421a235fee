"""A fixed number of patches of a fixed size from each picture, at a scale of its own.

So the cost of what follows does not depend on the picture's size, and all sizes share a batch.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..camera.spectrum import TINY
from ..core.cache import banded_product
from .luminance import Luminance

_SATURATED = 0.1
"""A pixel of a patch is saturated if this share of its area was."""


class Patches(NamedTuple):
    """Each image's P patches, `(B, P, C, side, side)`, in rows from the top left.

    Attributes:
        light: Under each of the two curves. Its margin blends round, so it is periodic.
        trust: The weight of each pixel. It is zero in that margin and beyond the frame.
        saturated: One where a pixel only bounds the light from below.
        inset: The pixels from each pixel to that margin or the frame, whichever is nearer.
        places: The rows' and the columns' distances from the frame's centre, `(B, 2, √P)`, in
            halves of its diagonal.
        noise: The noise's deviation at this scale.
        grain: Its grain at this scale.
    """

    light: Tensor
    trust: Tensor
    saturated: Tensor
    inset: Tensor
    places: Tensor
    noise: Tensor
    grain: Tensor

    @classmethod
    def of(
        cls, pictures: Luminance, pitch: Tensor, side: int, margin: int, count: int = 1
    ) -> "Patches":
        """`count` × `count` patches over the frame, or one where it is richest.

        Each of their pixels is `pitch` `(B,)` pixels of the picture wide.
        """
        size, step = pictures.size[..., None, None], pitch.view(-1, 1, 1, 1)
        shape = pictures.planes.shape[2:]
        numbers = torch.arange(max(*shape, side), device=size.device, dtype=size.dtype)
        if count == 1:
            middles = pictures.focus((side - 2 * margin) * pitch)[..., None, None]
        else:
            spread = (size - (side - 2 * margin) * step).relu().minimum(size * (1 - 1 / count))
            middles = size / 2 + spread * (numbers[:count, None] / (count - 1) - 0.5)
        # Between two pixels, so that at a pitch of one an even side copies them exactly.
        centres, offsets = middles.floor(), numbers[:side] - (side - 1) / 2
        pixels = torch.addcmul(centres, offsets, step)
        inner = side / 2 - margin - offsets.abs()
        inset = inner.minimum(pixels.minimum(size - pixels) / step)

        # For both axes, (B, 2, count, side, pixels): a triangle as wide as two of the new pixels.
        distances = ((pixels - 0.5).relu().minimum(size - 1)[..., None] - numbers).abs_()
        weights = (step[..., None] - distances).relu_().mul_(numbers < size[..., None])
        weights = weights.div_(weights.sum(4, keepdim=True))
        weights = weights.lerp_(weights.flip(3), (inner / (-2 * margin)).relu()[:, None])
        rows, columns = (weights[:, n].flatten(1, 2)[..., : shape[n]] for n in (0, 1))
        mosaic = banded_product(columns, banded_product(rows, pictures.planes).mT).mT
        mosaic = mosaic.unflatten(3, (count, side)).unflatten(2, (count, side))
        mosaic = mosaic.permute(0, 2, 4, 1, 3, 5).contiguous()
        light, trust, saturated = mosaic.flatten(1, 2).split([2, 1, 1], 2)

        inset = inset[:, 0, :, None, :, None].minimum(inset[:, 1, None, :, None])
        inset = inset.flatten(1, 2)[:, :, None]
        trust = trust.square() * (inset > 0)
        places = (2 * centres - size) / torch.linalg.vector_norm(size, dim=1, keepdim=True)
        noise, grain = ((x / pitch).view(-1, 1, 1, 1, 1) for x in (pictures.noise, pictures.grain))
        return cls(
            light, trust, (saturated > _SATURATED) * trust, inset, places[..., 0], noise, grain
        )

    def bent(self, bend: Tensor) -> "Patches":
        """With one light, which has the share `bend` `(B,)` of the second curve."""
        straight, bent = self.light.split(1, 2)
        return self._replace(light=straight.lerp(bent, bend.view(-1, 1, 1, 1, 1)))

    def gradient_trust(self) -> Tensor:
        """The trust in the pixels of each difference."""
        trust = self.trust
        return trust[..., 1:, :-1].minimum(trust[..., :-1, :-1]).minimum(trust[..., 1:, 1:])


def places_of(axes: Tensor) -> Tensor:
    """From a grid's rows and columns `(B, 2, n)` to its places `(B, n × n, 2)`."""
    rows, columns = torch.broadcast_tensors(axes[:, 0, :, None], axes[:, 1, None])
    return torch.stack([rows, columns], 3).flatten(1, 2)


def differences(image: Tensor) -> Tensor:
    """∇, from `(..., 1, n, n)` to `(..., 2, n − 1, n − 1)`: the steps upwards and to the right.

    Both neighbours lie on the diagonal of a 2 × 2 window, so one subtraction gives both.
    """
    pairs = image.unfold(-2, 2, 1).unfold(-2, 2, 1).diagonal(0, -2, -1)
    return pairs.squeeze(-4).movedim(-1, -3) - image[..., 1:, :-1]


def differences_adjoint(gradient: Tensor) -> Tensor:
    up, right = F.pad(gradient, (1, 1, 1, 1)).split(1, -3)
    return (up[..., 1:, 1:] - up[..., :-1, 1:]).add_(right[..., :-1, :-1]).sub_(right[..., :-1, 1:])


def squared_length(gradient: Tensor) -> Tensor:
    up, right = gradient.split(1, -3)
    return (up * up).addcmul_(right, right)


def summed(x: Tensor) -> Tensor:
    """Over the last three axes."""
    return x.sum((-3, -2, -1), keepdim=True)


def tent(side: int, radius: float, like: Tensor) -> Tensor:
    """The matrix that smooths along an axis, with weights that fall to zero at `radius`."""
    numbers = torch.arange(side, device=like.device, dtype=like.dtype)
    return (radius - (numbers[:, None] - numbers).abs()).relu()


def local_contrast(energy: Tensor, trust: Tensor, radius: float) -> Tensor:
    """One in flat parts, and growing with the mean of the squared gradients within `radius`."""
    triangle = tent(energy.shape[-1], radius, energy)
    near, count = (triangle @ x @ triangle for x in (energy, trust))
    typical = summed((energy + TINY).sqrt()) / (summed(trust) + 1)
    return (near / ((count + 1) * (2 * typical).square())).add_(1)
